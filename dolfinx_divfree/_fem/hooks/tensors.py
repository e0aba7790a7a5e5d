"""The matrices of a bilinear form on each cell and facet, before assembly."""

from typing import Protocol

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, IntArray, ScalarArray, ranges
from dolfinx_divfree._fem.hooks import compat, geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._parallel.exchange import Halo, anywhere, send
from dolfinx_divfree._parallel.loader import load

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
    """A form with a copy of its data. Its tensors are in the reference frame. Collective to build.

    Attributes:
        pairs: The two local cells of each interior facet that this rank integrates over.
        last_cell: One more than the last local cell that has another integral.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        complex = self._complex = dofs.complex
        self._size, self._library = dofs.of_cells.shape[1], load(complex.comm, "tabulate")
        self._constants, self._x = fem.pack_constants(a), complex.mesh.geometry.x.copy()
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

    def on_cells(self, cells: slice | IntArray) -> ScalarArray:
        """Return what this rank integrates over some local cells and their outer facets."""
        return self._tabulate(self._on_cells, cells, self._size)

    def on_shrunk_cells(self, cells: IntArray, factor: float) -> ScalarArray:
        """Return the integrals over some sorted cells, each scaled about its own centre."""
        nodes = geometry.cell_nodes(self._complex.mesh)
        x, own = self._x[nodes[cells]], np.empty_like(nodes)
        centres = x.mean(axis=1, keepdims=True)
        own[cells] = np.arange(x[..., 0].size).reshape(x.shape[:2])
        inside = [each for each in self._on_cells if each.entities.shape[1] == 1]
        return self._tabulate(inside, cells, self._size, (centres + factor * (x - centres), own))

    def on_pairs(self) -> ScalarArray:
        """Return the tensors of the interior facets, on the dofs of both their cells."""
        return self._tabulate(self._on_pairs, slice(0, len(self.pairs)), 2 * self._size)

    def _tabulate(
        self,
        integrals: list["_Integral"],
        part: slice | IntArray,
        size: int,
        moved: tuple[Array, IntArray] | None = None,
    ) -> ScalarArray:
        x, nodes = moved or (self._x, geometry.cell_nodes(self._complex.mesh))
        count = part.stop - part.start if isinstance(part, slice) else part.size
        tensors = np.zeros((count, size, size), dtype=SCALAR)
        for each in integrals:
            chosen, targets = _find(each.targets, part)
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
        order = np.argsort(cells, kind="stable")
        self._arrived, self._arrived_cells = (
            self._arrived[order],
            cells[order] - complex.cells.start,
        )

    def __getitem__(self, cells: slice | IntArray) -> ScalarArray:
        """Return the matrices of some owned cells, in the reference frame."""
        matrices = self._tensors.on_cells(cells)
        if self._arrived_cells.size:
            chosen, targets = _find(self._arrived_cells, cells)
            np.add.at(matrices, targets, self._arrived[chosen])
        return matrices


class ChildMatrices:
    """The matrices of groups of cells that may be on any rank. Construction is collective."""

    def __init__(self, a: fem.Form, dofs: Dofs, groups: IntArray) -> None:
        """Take the global cells of this rank's groups, by row."""
        self._matrices, cells = CellMatrices(a, dofs), dofs.complex.cells
        self._cells = np.where(cells.owns(groups), groups - cells.start, -1)
        halo = Halo(cells, groups.ravel())
        slots, far = send(cells.comm, halo.readers, halo.slots, self._matrices[halo.served])
        self._slots, self._far = np.sort(slots), far[np.argsort(slots)]

    def __getitem__(self, groups: slice) -> ScalarArray:
        """Return those of a range of groups, one cell after the other."""
        matrices, width = self._matrices[self._cells[groups].ravel()], self._cells.shape[1]
        chosen, targets = _find(self._slots, slice(width * groups.start, width * groups.stop))
        matrices[targets] = self._far[chosen]
        return matrices


def _find(items: IntArray, wanted: slice | IntArray) -> tuple[IntArray | slice, IntArray]:
    """Return where in a sorted list some items are, and the position of each among the wanted."""
    if isinstance(wanted, slice):
        chosen = slice(*np.searchsorted(items, [wanted.start, wanted.stop]))
        return chosen, items[chosen] - wanted.start
    first, last = np.searchsorted(items, wanted), np.searchsorted(items, wanted, "right")
    return ranges(first, last - first), np.arange(wanted.size).repeat(last - first)


class _Integral:
    """A kernel with its entities and their packed coefficients; ``order`` sorts them by target."""

    def __init__(
        self, kernel: int, entities: IntArray, coefficients: ScalarArray, targets: IntArray
    ) -> None:
        self.kernel, self.entities, self.coefficients = kernel, entities, coefficients
        self.stride = coefficients.size // max(1, len(entities))
        self.order = np.argsort(targets, kind="stable")
        self.targets = targets[self.order].astype(np.int64)
