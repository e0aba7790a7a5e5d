"""The proof that a form on RT or BDM is nearly a mass, facet by facet.

Write ``A = M + E``, where ``M`` is the Hermitian part of the cells' own matrices. Each cell shares
its matrix out among its ``n`` facets. So if ``n E_f >= (s - 1) M_f`` on the two cells of every
interior facet ``f``, then ``A >= s M``. One Cholesky factorisation for each facet decides that.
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
from dolfinx_divfree._linalg.matrices import sign_of
from dolfinx_divfree._parallel.exchange import anywhere, send
from dolfinx_divfree._spaces.constraints.divergence import Divergence

SOFTEST = 0.5
"""The least that ``A`` may be beside ``M``. The bound on the error rests on this."""
_STIFFEST = 8.0
"""The most that ``E`` may be beside ``M``. Above it, the iteration for viscous flow is faster."""
_AGREEMENT = 1e-11
"""The difference of two products, over the largest entry nearby, that is round-off."""
_VOTERS = 16
"""The cells of each rank that give the form's sign. Any cell of another sign fails the test."""
_POWER_STEPS = 4
"""The steps of the power method for that ratio, which decides the speed alone."""


class _Product:
    """The product of a form's own tensors with a random field, as they are tabulated."""

    def __init__(self, cells: CellMatrices, dofs: Dofs, ignored: BoolArray | None) -> None:
        self._cells, self._dofs = cells, dofs
        self._counts = np.ones(dofs.numbering.size, bool) if ignored is None else ~ignored
        noise = np.random.default_rng(dofs.comm.rank).uniform(-1, 1, dofs.numbering.size)
        self._field = dofs.numbering.update(noise * self._counts).astype(SCALAR)
        turns = dofs.complex.permutations
        self._broken = dofs.transform("Tt_apply", self._field[dofs.of_cells], turns)
        self._images = np.zeros_like(self._broken)

    def add(self, members: IntArray, tensors: Array) -> None:
        """Take the tensors on some rows of local cells."""
        images = tensors @ self._broken[members].reshape(len(tensors), -1, 1)
        accumulate(self._images, members.ravel(), images.reshape(members.size, -1))

    def equals(self, apply: Operator, active: BoolArray) -> bool:
        """Add the active cells, and return whether an operator gives the same. Collective."""
        dofs, cells = self._dofs, np.flatnonzero(active)
        for part in chunks(cells.size, dofs.element.dim**2):
            self.add(cells[part, None], self._cells[cells[part]])
        images = dofs.transform("T_apply", self._images, dofs.complex.permutations)
        total = accumulate(dofs.zeros(), dofs.of_cells.ravel(), images.ravel())
        sizes = np.zeros(total.size)
        np.maximum.at(sizes, dofs.of_cells, np.abs(images).max(axis=1, keepdims=True))
        gaps = np.abs(dofs.numbering.combine(total) - apply(self._field)) * self._counts
        limits = _AGREEMENT * dofs.numbering.combine(sizes, np.maximum)
        return not anywhere(dofs.comm, not (gaps <= limits).all())


def is_near_mass(cells: CellMatrices, flow: Divergence, apply: Operator) -> bool:
    """Return whether both limits hold on every facet, and ``apply`` is the form. Collective.

    That operator is derived from the form, and FFCx may compile it wrongly, as it does where a
    rule of one point stands beside another.
    """
    dofs, active, product = flow.dofs, flow.active, _Product(cells, flow.dofs, flow.ignored)
    complex, size = dofs.complex, dofs.of_cells.shape[1]
    pairs, sides, owned = cells.tensors.pairs, complex.cell_facets.shape[1], complex.num_cells
    some = cells[np.flatnonzero(active)[:_VOTERS]]
    sign = sign_of(complex.comm, np.einsum("cii->ci", some.real).ravel())
    is_active, halo = complex.numbering[-1].extend(active), complex.numbering[-1].ghosts
    slots, ghosts = send(complex.comm, halo.readers, halo.slots, cells[halo.served])
    ghosts = ghosts[np.argsort(slots)]

    def holds_on(facets: IntArray) -> bool:
        members = pairs[facets].ravel()
        inside = cells[np.minimum(members, owned - 1)]
        inside[members >= owned] = ghosts[members[members >= owned] - owned]
        inside[~is_active[members]] = sign * np.eye(size)
        inside = sign * inside.reshape(-1, 2, size, size)
        whole = np.zeros((facets.size, 2 * size, 2 * size), dtype=SCALAR)
        whole[:, :size, :size], whole[:, size:, size:] = inside[:, 0], inside[:, 1]
        mass, rest = _hermitian(whole), cells.tensors.on_pairs(facets)
        ignored = ~is_active[pairs[facets]].repeat(size, axis=1)
        rest[ignored] = rest.transpose(0, 2, 1)[ignored] = 0
        product.add(pairs[facets], rest)
        rest *= sign * sides
        try:
            roots = np.linalg.cholesky((1 - SOFTEST) * mass + _hermitian(rest))
            inverses = np.linalg.inv(_hermitian(inside))
        except np.linalg.LinAlgError:
            return False
        is_definite = np.isfinite(roots).all()
        return bool(is_definite and _largest_ratio(rest + whole - mass, inverses) <= _STIFFEST)

    # Most forms that are no mass are found out by the first few facets.
    parts = (np.arange(each.start, each.stop) for each in chunks(len(pairs), 4 * size**2))
    with np.errstate(all="ignore"):
        is_near = not anywhere(complex.comm, not all(map(holds_on, parts)))
    return is_near and product.equals(apply, active)


def _largest_ratio(rest: Array, inverses: Array) -> float:
    """Return about the largest norm of ``M^-1 E``, given ``E`` and the two blocks of ``M^-1``."""
    forces = np.random.default_rng(0).uniform(-1, 1, (*rest.shape[:2], 1))
    for _ in range(_POWER_STEPS + 1):
        field = (inverses @ forces.reshape(*inverses.shape[:3], 1)).reshape(forces.shape)
        ratios = np.sqrt(np.abs((forces.conj() * field).sum(axis=1, keepdims=True)))
        forces = rest @ (field / np.maximum(ratios, 1e-300))
    return float(ratios.max())


def _hermitian(matrices: Array) -> ScalarArray:
    return np.asarray((matrices + matrices.conj().swapaxes(-1, -2)) / 2)
