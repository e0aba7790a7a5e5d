"""The test of whether a form on RT or BDM is nearly a mass matrix, as in a short time step.

Write the form's matrix as ``A = M + E``, where ``M`` is the Hermitian part of the cells' own
matrices, and ``E`` is the rest: mainly the integrals over the interior facets. If ``A >= s M`` and
``E`` is not much larger than ``M``, a few Darcy solves with ``M`` solve the problem, with a bound
on the error. :func:`is_near_mass` decides that without assembling anything.

Let each cell share its matrix out equally among its ``n`` facets. For an interior facet ``f``, let
``E_f`` be its own matrix and ``M_f`` that of ``M``, both on the dofs of its two cells. If

    (1 - s) M_f + n E_f    has a positive definite Hermitian part

on every such facet, then ``A >= s M``. One small Cholesky factorisation for each facet proves it.
The size of ``E`` decides the speed alone, and is only estimated, by the power method.
"""

import numpy as np

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    IntArray,
    Operator,
    ScalarArray,
    accumulate,
    chunks,
)
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.tensors import CellMatrices
from dolfinx_divfree._linalg.matrices import normalising_phase
from dolfinx_divfree._parallel.messages import anywhere, send
from dolfinx_divfree._spaces.constraints.divergence import Divergence

MIN_MASS_RATIO = 0.5
"""The factor ``s`` in ``A >= s M``. The iteration's bound on its error rests on this."""
_MAX_REMAINDER_RATIO = 8.0
"""The greatest norm of ``M^-1 E`` allowed. Above it, the iteration for viscous flow is faster."""
_PRODUCT_TOLERANCE = 1e-11
"""The difference of two products, over the largest term nearby, that counts as round-off."""
_SIGN_SAMPLE = 16
"""So many cells of each rank give the form's sign. Any cell of another sign fails the test."""
_POWER_STEPS = 4
"""The steps of the power method. A rough estimate will do, since it decides the speed alone."""


def is_near_mass(cells: CellMatrices, flow: Divergence, apply: Operator) -> bool:
    """Return whether both limits hold on every interior facet, and ``apply`` is the form.

    Collective.

    Args:
        cells: The form's matrices on the cells and on the interior facets.
        flow: The constraint, which gives the space and its active cells.
        apply: The operator that the iteration will use for ``A``, on the local dofs. It is derived
            from the form, and FFCx may compile it wrongly, as it does where a quadrature rule of
            one point stands beside another. So it is compared with the form's own matrices.
    """
    product = _RandomProduct(cells, flow.dofs, flow.ignored)
    test = _FacetTest(cells, flow, product)
    num_facets = len(cells.tensors.pairs)
    cell_size = flow.dofs.of_cells.shape[1]
    with np.errstate(all="ignore"):
        # This stops at the first failure. Most forms that are no mass fail on the first few facets.
        holds = all(
            test.holds_on(np.arange(chunk.start, chunk.stop))
            for chunk in chunks(num_facets, 4 * cell_size**2)
        )
    if anywhere(flow.dofs.complex.comm, not holds):
        return False
    return product.equals(apply, flow.active)


class _RandomProduct:
    """The product of ``A`` with one random field, summed from the form's own element matrices."""

    def __init__(self, cells: CellMatrices, dofs: Dofs, ignored: BoolArray | None) -> None:
        """Draw the field, which is zero on any ``ignored`` local dofs. Collective."""
        self._cells = cells
        self._dofs = dofs
        self._is_used = np.ones(dofs.numbering.size, bool) if ignored is None else ~ignored
        noise = np.random.default_rng(dofs.comm.rank).uniform(-1, 1, dofs.numbering.size)
        self._field = dofs.numbering.update(noise * self._is_used).astype(SCALAR)
        # The field and the product are held on each local cell's reference dofs.
        permutations = dofs.complex.permutations
        self._cell_fields = dofs.transform("Tt_apply", self._field[dofs.of_cells], permutations)
        self._cell_images = np.zeros_like(self._cell_fields)

    def add(self, members: IntArray, matrices: Array) -> None:
        """Add the products with some element matrices. Not collective.

        Args:
            members: The local cells of each element, with the shape ``(elements, 1 or 2)``.
            matrices: Each element's matrix, on the reference dofs of those cells.
        """
        images = matrices @ self._cell_fields[members].reshape(len(matrices), -1, 1)
        accumulate(self._cell_images, members.ravel(), images.reshape(members.size, -1))

    def equals(self, apply: Operator, active: BoolArray) -> bool:
        """Add the active owned cells' matrices, and return whether ``apply`` gives that product.

        Collective. The matrices of all interior facets must have been added.
        """
        dofs = self._dofs
        cells = np.flatnonzero(active)
        for chunk in chunks(cells.size, dofs.element.dim**2):
            self.add(cells[chunk, None], self._cells[cells[chunk]])
        images = dofs.transform("T_apply", self._cell_images, dofs.complex.permutations)
        product = accumulate(dofs.zeros(), dofs.of_cells.ravel(), images.ravel())
        # Each dof is judged against the largest term in any of its cells.
        term_sizes = np.zeros(product.size)
        np.maximum.at(term_sizes, dofs.of_cells, np.abs(images).max(axis=1, keepdims=True))
        differences = np.abs(dofs.numbering.combine(product) - apply(self._field)) * self._is_used
        tolerances = _PRODUCT_TOLERANCE * dofs.numbering.combine(term_sizes, np.maximum)
        return not anywhere(dofs.comm, not (differences <= tolerances).all())


class _FacetTest:
    """The test of both limits on the interior facets that this rank integrates over."""

    def __init__(self, cells: CellMatrices, flow: Divergence, product: _RandomProduct) -> None:
        """Find the form's sign, and fetch the ghost cells' matrices. Collective.

        Each facet's matrix is added to ``product`` when it is tested, so that it is computed once.
        """
        complex = flow.dofs.complex
        self._cells = cells
        self._product = product
        self._num_owned = complex.num_cells
        self._facets_per_cell = complex.cell_facets.shape[1]
        self._cell_size = flow.dofs.of_cells.shape[1]
        sample = cells[np.flatnonzero(flow.active)[:_SIGN_SAMPLE]]
        self._sign = normalising_phase(complex.comm, np.einsum("cii->ci", sample.real).ravel())

        cell_numbering = complex.numbering[-1]
        self._is_active = cell_numbering.extend(flow.active)
        halo = cell_numbering.ghosts
        ghosts, matrices = send(complex.comm, halo.readers, halo.slots, cells[halo.served])
        self._ghost_matrices = matrices[np.argsort(ghosts)]

    def holds_on(self, facets: IntArray) -> bool:
        """Return whether both limits hold on some facets. Not collective.

        ``facets`` are indices into the form's list of pairs of cells.
        """
        size = self._cell_size
        pairs = self._cells.tensors.pairs[facets]
        cell_matrices = self._cell_matrices(pairs)
        block_diagonal = np.zeros((facets.size, 2 * size, 2 * size), dtype=SCALAR)
        block_diagonal[:, :size, :size] = cell_matrices[:, 0]
        block_diagonal[:, size:, size:] = cell_matrices[:, 1]
        mass = _hermitian_part(block_diagonal)

        # The rows and the columns of an inactive cell do not count.
        facet_matrices = self._cells.tensors.on_pairs(facets)
        is_ignored = ~self._is_active[pairs].repeat(size, axis=1)
        facet_matrices[is_ignored] = 0
        facet_matrices.transpose(0, 2, 1)[is_ignored] = 0
        self._product.add(pairs, facet_matrices)
        facet_matrices *= self._sign * self._facets_per_cell

        try:
            factors = np.linalg.cholesky(
                (1 - MIN_MASS_RATIO) * mass + _hermitian_part(facet_matrices)
            )
            mass_inverses = np.linalg.inv(_hermitian_part(cell_matrices))
        except np.linalg.LinAlgError:
            return False
        if not np.isfinite(factors).all():
            return False
        # E also has the skew-Hermitian part of the cells' own matrices.
        remainder = facet_matrices + block_diagonal - mass
        return _largest_ratio(remainder, mass_inverses) <= _MAX_REMAINDER_RATIO

    def _cell_matrices(self, pairs: IntArray) -> ScalarArray:
        """Return the matrices of pairs of local cells, times the form's sign.

        The shape is ``(pairs, 2, dofs, dofs)``. An inactive cell gets the identity.
        """
        size = self._cell_size
        members = pairs.ravel()
        is_ghost = members >= self._num_owned
        # The last owned cell stands in for the ghosts, whose matrices then replace it.
        matrices = self._cells[np.minimum(members, self._num_owned - 1)]
        matrices[is_ghost] = self._ghost_matrices[members[is_ghost] - self._num_owned]
        matrices[~self._is_active[members]] = self._sign * np.eye(size)
        return np.asarray(self._sign * matrices.reshape(-1, 2, size, size))


def _largest_ratio(remainders: Array, mass_inverses: Array) -> float:
    """Return about the largest norm of ``M^-1 E`` on some facets, by the power method.

    Args:
        remainders: ``E`` on each facet's two cells, with the shape ``(facets, 2 dofs, 2 dofs)``.
        mass_inverses: The two blocks of ``M^-1``, with the shape ``(facets, 2, dofs, dofs)``.
    """
    forces = np.random.default_rng(0).uniform(-1, 1, (*remainders.shape[:2], 1))
    # The first pass only scales the start to a unit norm in M.
    for _ in range(_POWER_STEPS + 1):
        by_cell = forces.reshape(*mass_inverses.shape[:3], 1)
        fields = (mass_inverses @ by_cell).reshape(forces.shape)
        norms = np.sqrt(np.abs((forces.conj() * fields).sum(axis=1, keepdims=True)))
        forces = remainders @ (fields / np.maximum(norms, 1e-300))
    return float(norms.max())


def _hermitian_part(matrices: Array) -> ScalarArray:
    """Return ``(X + X^H) / 2`` for each matrix ``X`` in the last two axes."""
    return np.asarray((matrices + matrices.conj().swapaxes(-1, -2)) / 2)
