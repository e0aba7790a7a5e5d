"""The matrices of a bilinear form on each cell and facet, before assembly."""

from typing import Protocol

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import IntArray, ScalarArray
from dolfinx_divfree._graphs.exchange import anywhere, send
from dolfinx_divfree._hooks import compat, geometry
from dolfinx_divfree._hooks.elements import SCALAR, Dofs
from dolfinx_divfree._kernels.loader import load

_STRIDES = {
    fem.IntegralType.cell: 1,
    fem.IntegralType.exterior_facet: 2,
    fem.IntegralType.interior_facet: 4,
}


def why_no_tensors(a: fem.Form, dofs: Dofs, cellwise: bool = False) -> str:
    """Return what keeps a form from having tensors, or cell-wise ones. The same on all ranks."""
    kernels = compat.kernel_addresses(a)
    if kernels is None:
        return "the form has custom kernels, which DOLFINx does not hand out"
    if compat.unwrapped(a.mesh) is not compat.unwrapped(dofs.complex.mesh):
        return "the form is an integral over another mesh"
    if any(kernels[kind] for kind in kernels if kind not in _STRIDES):
        return "the form has integrals over ridges or vertices"
    if cellwise and kernels[fem.IntegralType.interior_facet]:
        return "the form couples cells, as interior facet integrals do"
    return ""


class Tensors:
    """A form with its current data. Tensors are in the reference frame; construction is collective.

    Attributes:
        pairs: The two local cells of each interior facet that this rank integrates over.
        last_cell: One more than the last local cell that has another integral.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        complex = self._complex = dofs.complex
        self._size, self._library = dofs.of_cells.shape[1], load(complex.comm, "tabulate")
        self._constants = fem.pack_constants(a)
        self._permutations = None
        if anywhere(complex.comm, compat.needs_facet_permutations(a)):
            self._permutations = complex.mesh.topology.get_facet_permutations()
        kernels = compat.kernel_addresses(a) or {}
        pairs: list[IntArray] = [np.empty((0, 2), dtype=np.int32)]
        self._on_cells: list[_Integral] = []
        self._on_pairs: list[_Integral] = []
        for (kind, index), values in fem.pack_coefficients(a).items():
            entities = compat.integration_entities(a, kind, index).reshape(-1, _STRIDES[kind])
            targets, integrals = entities[:, 0], self._on_cells
            if kind == fem.IntegralType.interior_facet:
                targets, integrals = sum(map(len, pairs)) + np.arange(len(entities)), self._on_pairs
                pairs.append(entities[:, ::2])
            integrals.append(_Integral(kernels[kind][index], entities, values, targets))
        self.pairs = np.vstack(pairs)
        self.last_cell = 1 + max((i.targets.max(initial=-1) for i in self._on_cells), default=-1)

    def on_cells(self, cells: slice) -> ScalarArray:
        """Return what this rank integrates over a range of local cells and their outer facets."""
        return self._tabulate(self._on_cells, cells, self._size)

    def on_pairs(self) -> ScalarArray:
        """Return the tensors of the interior facets, on the dofs of both their cells."""
        return self._tabulate(self._on_pairs, slice(0, len(self.pairs)), 2 * self._size)

    def _tabulate(self, integrals: list["_Integral"], part: slice, size: int) -> ScalarArray:
        x, nodes = self._complex.mesh.geometry.x, geometry.cell_nodes(self._complex.mesh)
        tensors = np.zeros((part.stop - part.start, size, size), dtype=SCALAR)
        for each in integrals:
            chosen = slice(*np.searchsorted(each.targets, [part.start, part.stop]))
            targets = each.targets[chosen] - part.start
            self._library.tabulate(
                *(each.kernel, targets.size, each.order[chosen], targets),
                *(each.entities, each.entities.shape[1], each.coefficients, each.stride),
                *(self._constants, x, nodes, nodes.shape[1]),
                *(self._permutations, self._complex.cell_facets.shape[1], size**2, tensors),
            )
        return tensors


class CellSource(Protocol):
    """Gives a matrix for each owned cell, with no communication."""

    def __getitem__(self, cells: slice) -> ScalarArray:
        """Return those of a range of cells, in the reference frame."""


class CellMatrices:
    """The whole matrices of the owned cells, a few at a time. Construction is collective.

    What a rank integrates over a ghost cell goes to that cell's owner.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        complex, self._tensors = dofs.complex, Tensors(a, dofs)
        ghosts = slice(complex.num_cells, max(complex.num_cells, self._tensors.last_cell))
        ids, matrices = complex.numbering[-1].ids[ghosts], self._tensors.on_cells(ghosts)
        cells, self._arrived = send(complex.comm, complex.cells.owner(ids), ids, matrices)
        self._arrived_cells = cells - complex.cells.start

    def __getitem__(self, cells: slice) -> ScalarArray:
        """Return the matrices of a range of owned cells, in the reference frame."""
        matrices = self._tensors.on_cells(cells)
        inside = (self._arrived_cells >= cells.start) & (self._arrived_cells < cells.stop)
        np.add.at(matrices, self._arrived_cells[inside] - cells.start, self._arrived[inside])
        return matrices


class _Integral:
    """A kernel with its entities and their packed coefficients; ``order`` sorts them by target."""

    def __init__(
        self, kernel: int, entities: IntArray, coefficients: ScalarArray, targets: IntArray
    ) -> None:
        self.kernel, self.entities, self.coefficients = kernel, entities, coefficients
        self.stride = coefficients.size // max(1, len(entities))
        self.order = np.argsort(targets, kind="stable")
        self.targets = targets[self.order].astype(np.int64)
