"""The matrices of a bilinear form on each cell, before assembly."""

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import IntArray, ScalarArray
from dolfinx_divfree._graphs.exchange import anywhere, send
from dolfinx_divfree._hooks import compat
from dolfinx_divfree._hooks.elements import SCALAR, Dofs
from dolfinx_divfree._kernels.loader import load

_WITHIN_CELLS = (fem.IntegralType.cell, fem.IntegralType.exterior_facet)


def why_not_cellwise(a: fem.Form, dofs: Dofs) -> str:
    """Return what keeps a form from having cell matrices, or nothing. The same on all ranks."""
    kernels = compat.kernel_addresses(a)
    if kernels is None:
        return "the form has custom kernels, which DOLFINx does not hand out"
    if compat.unwrapped(a.mesh) is not compat.unwrapped(dofs.complex.mesh):
        return "the form is an integral over another mesh"
    if any(kernels[kind] for kind in kernels if kind not in _WITHIN_CELLS):
        return "the form couples cells, as interior facet integrals do"
    return ""


class CellMatrices:
    """A cell-wise form with its current data, tabulated a few cells at a time.

    Construction is collective. What a rank integrates over a ghost cell goes to that cell's owner.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        complex = self._complex = dofs.complex
        self._size, self._library = dofs.element.dim, load(complex.comm, "tabulate")
        self._constants = fem.pack_constants(a)
        self._permutations = None
        if anywhere(complex.comm, compat.needs_facet_permutations(a)):
            self._permutations = complex.mesh.topology.get_facet_permutations()
        kernels = compat.kernel_addresses(a) or {}
        self._integrals = [
            _Integral(kernels[kind][index], compat.integration_entities(a, kind, index), values)
            for (kind, index), values in fem.pack_coefficients(a).items()
        ]

        ids, owned = complex.numbering[-1].ids, complex.num_cells
        ghosts, matrices = np.empty(0, dtype=np.int64), self._tabulate(slice(0, 0))
        if any(each.cells[-1:] >= owned for each in self._integrals if each.cells.size):
            ghosts, matrices = ids[owned:], self._tabulate(slice(owned, ids.size))
        cells, self._arrived = send(complex.comm, complex.cells.owner(ghosts), ghosts, matrices)
        self._arrived_cells = cells - complex.cells.start

    def __getitem__(self, cells: slice) -> ScalarArray:
        """Return the matrices of a range of owned cells, in the reference frame."""
        matrices = self._tabulate(cells)
        inside = (self._arrived_cells >= cells.start) & (self._arrived_cells < cells.stop)
        np.add.at(matrices, self._arrived_cells[inside] - cells.start, self._arrived[inside])
        return matrices

    def _tabulate(self, cells: slice) -> ScalarArray:
        geometry = self._complex.mesh.geometry
        matrices = np.zeros((cells.stop - cells.start, self._size, self._size), dtype=SCALAR)
        for each in self._integrals:
            first, last = np.searchsorted(each.cells, np.array([cells.start, cells.stop], np.int32))
            self._library.tabulate(
                *(each.kernel, last - first, each.order[first:last], each.entities),
                *(each.entities.ndim, each.coefficients, each.coefficients.shape[-1]),
                *(self._constants, geometry.x, geometry.dofmaps[0], geometry.dofmaps[0].shape[1]),
                *(self._permutations, self._complex.cell_facets.shape[1]),
                *(cells.start, self._size**2, matrices),
            )
        return matrices


class _Integral:
    """A kernel with its entities and their packed coefficients; ``order`` sorts them by cell."""

    def __init__(self, kernel: int, entities: IntArray, coefficients: ScalarArray) -> None:
        self.kernel, self.entities, self.coefficients = kernel, entities, coefficients
        cells = entities if entities.ndim == 1 else entities[:, 0]
        self.order = np.argsort(cells, kind="stable")
        self.cells = cells[self.order]
