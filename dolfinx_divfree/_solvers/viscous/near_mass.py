"""The proof that a form on RT or BDM is nearly a mass, facet by facet.

Write ``A = M + E``, where ``M`` is the Hermitian part of the cells' own matrices. Each cell shares
its matrix out among its ``n`` facets. So if ``n E_f >= (s - 1) M_f`` on the two cells of every
interior facet ``f``, then ``A >= s M``. One Cholesky factorisation for each facet decides that.
"""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, IntArray, ScalarArray, chunks
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.tensors import CellMatrices
from dolfinx_divfree._parallel.exchange import anywhere, send
from dolfinx_divfree._solvers.iteration import sign_of

SOFTEST = 0.5
"""The least that ``A`` may be beside ``M``. The bound on the error rests on this."""
_STIFFEST = 8.0
"""The most that ``E`` may be beside ``M``. Above it, the iteration for viscous flow is faster."""
_VOTERS = 16
"""The cells of each rank that give the form's sign. Any cell of another sign fails the test."""
_POWER_STEPS = 4
"""The steps of the power method for that ratio, which decides the speed alone."""


def is_near_mass(cells: CellMatrices, dofs: Dofs, active: BoolArray) -> bool:
    """Return whether both limits hold on every facet, given the active owned cells. Collective."""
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
        mass, rest = _hermitian(whole), sign * sides * cells.tensors.on_pairs(facets)
        ignored = ~is_active[pairs[facets]].repeat(size, axis=1)
        rest[ignored] = rest.transpose(0, 2, 1)[ignored] = 0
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
        return not anywhere(complex.comm, not all(map(holds_on, parts)))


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
