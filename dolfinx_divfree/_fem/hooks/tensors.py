"""The matrices or vectors of a form on each cell and facet, before assembly."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, IntArray, ScalarArray, ranges
from dolfinx_divfree._fem.hooks import compat, geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.integrands import Term
from dolfinx_divfree._parallel.exchange import anywhere, send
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
        self._size, self._rank = a.function_spaces[0].element.space_dimension, a.rank
        self._library = load(complex.comm, "tabulate")
        constants, self._x = fem.pack_constants(a), complex.mesh.geometry.x.copy()
        self._permutations = None
        if anywhere(complex.comm, compat.needs_facet_permutations(a)):
            self._permutations = complex.mesh.topology.get_facet_permutations()
        kernels = compat.kernel_addresses(a) or {}
        pairs: list[IntArray] = [np.empty((0, 2), dtype=np.int32)]
        self._on_cells: list[_Integral] = []
        self._on_pairs: list[_Integral] = []
        self._inside: dict[int, _Integral] = {}
        for (kind, index), values in fem.pack_coefficients(a).items():
            entities = compat.integration_entities(a, kind, index).reshape(-1, _STRIDES[kind])
            targets, integrals = entities[:, 0], self._on_cells
            if kind == fem.IntegralType.interior_facet:
                targets, integrals = sum(map(len, pairs)) + np.arange(len(entities)), self._on_pairs
                pairs.append(entities[:, ::2])
            data = (
                entities,
                values.reshape(len(entities), values.size // max(1, len(entities))),
                constants,
            )
            integrals.append(_Integral.of(kernels[kind][index], *data, targets))
            if kind == fem.IntegralType.cell:
                self._inside[index] = integrals[-1]
        self.pairs = np.vstack(pairs)
        self.last_cell = 1 + max((i.targets.max(initial=-1) for i in self._on_cells), default=-1)

    def on_cells(self, cells: slice | IntArray, inside: bool = True) -> ScalarArray:
        """Return what this rank integrates over some local cells' outer facets, and ``inside``."""
        integrals = [each for each in self._on_cells if inside or each.entities.shape[1] > 1]
        return self._tabulate(integrals, cells, (self._size,) * self._rank)

    def beside_facets(self) -> IntArray:
        """Return the local cells that have an integral over an outer facet, some of them twice."""
        cells = [each.targets for each in self._on_cells if each.entities.shape[1] > 1]
        return np.concatenate([np.empty(0, np.int64), *cells])

    def evaluator(self, term: Term) -> Callable[[IntArray], ScalarArray]:
        """Return what gives a term's entries on some local cells; zero outside its subdomains."""
        integrals = [self._inside[index].of_term(term) for index in term.integrals]
        return lambda cells: self._tabulate(integrals, cells, term.shape)

    def on_shrunk_cells(self, cells: IntArray, factor: float) -> ScalarArray:
        """Return the integrals over some sorted cells, each scaled about its own centre."""
        nodes = geometry.cell_nodes(self._complex.mesh)
        x, own = self._x[nodes[cells]], np.empty_like(nodes)
        centres = x.mean(axis=1, keepdims=True)
        own[cells] = np.arange(x[..., 0].size).reshape(x.shape[:2])
        moved = centres + factor * (x - centres), own
        return self._tabulate([*self._inside.values()], cells, (self._size,) * self._rank, moved)

    def on_pairs(self, chosen: IntArray | None = None) -> ScalarArray:
        """Return the tensors of all :attr:`pairs` or of some, on the dofs of both their cells."""
        part = slice(0, len(self.pairs)) if chosen is None else chosen
        return self._tabulate(self._on_pairs, part, (2 * self._size,) * self._rank)

    def _tabulate(
        self,
        integrals: list["_Integral"],
        part: slice | IntArray,
        shape: tuple[int, ...],
        moved: tuple[Array, IntArray] | None = None,
    ) -> ScalarArray:
        x, nodes = moved or (self._x, geometry.cell_nodes(self._complex.mesh))
        count = part.stop - part.start if isinstance(part, slice) else part.size
        tensors = np.zeros((count, *shape), dtype=SCALAR)
        for each in integrals:
            chosen, targets = _find(each.targets, part)
            self._library.tabulate(
                *(each.kernel, targets.size, each.order[chosen], targets),
                *(
                    each.entities,
                    each.entities.shape[1],
                    each.coefficients,
                    each.coefficients.shape[1],
                ),
                *(each.constants, x, nodes, nodes.shape[1]),
                *(
                    self._permutations,
                    self._complex.cell_facets.shape[1],
                    math.prod(shape),
                    tensors,
                ),
            )
        return tensors


class CellSource(Protocol):
    """Gives a matrix for each owned cell, with no communication."""

    def __getitem__(self, cells: slice) -> ScalarArray:
        """Return the matrices of a range of cells, in the reference frame."""


class CellMatrices:
    """The whole matrices of the owned cells, a few at a time. Construction is collective.

    What a rank integrates over a ghost cell goes to that cell's owner.

    Attributes:
        tensors: This rank's own integrals.
        arrived: The owned cells to which other ranks add, sorted.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        complex, self.tensors = dofs.complex, Tensors(a, dofs)
        ghosts = slice(complex.num_cells, max(complex.num_cells, self.tensors.last_cell))
        ids, matrices = complex.numbering[-1].ids[ghosts], self.tensors.on_cells(ghosts)
        cells, self._arrived = send(complex.comm, complex.cells.owner(ids), ids, matrices)
        order = np.argsort(cells, kind="stable")
        self._arrived, self.arrived = self._arrived[order], cells[order] - complex.cells.start

    def __getitem__(self, cells: slice | IntArray) -> ScalarArray:
        """Return the matrices of some owned cells, in the reference frame."""
        return self.of(cells)

    def of(self, cells: slice | IntArray, inside: bool = True) -> ScalarArray:
        """Return some cells' matrices, with this rank's own cell integrals only if ``inside``."""
        matrices = self.tensors.on_cells(cells, inside)
        if self.arrived.size:
            chosen, targets = _find(self.arrived, cells)
            np.add.at(matrices, targets, self._arrived[chosen])
        return matrices


def _find(items: IntArray, wanted: slice | IntArray) -> tuple[IntArray | slice, IntArray]:
    """Return where in a sorted list some items are, and the position of each among the wanted."""
    if isinstance(wanted, slice):
        chosen = slice(*np.searchsorted(items, [wanted.start, wanted.stop]))
        return chosen, items[chosen] - wanted.start
    first, last = np.searchsorted(items, wanted), np.searchsorted(items, wanted, "right")
    return ranges(first, last - first), np.arange(wanted.size).repeat(last - first)


@dataclass(frozen=True)
class _Integral:
    """A kernel with its entities and their packed data; ``order`` sorts them by target."""

    kernel: int
    entities: IntArray
    coefficients: ScalarArray
    constants: ScalarArray
    order: IntArray
    targets: IntArray

    @classmethod
    def of(
        cls, kernel: int, entities: IntArray, values: Array, constants: Array, targets: IntArray
    ) -> Self:
        order = np.argsort(targets, kind="stable")
        return cls(kernel, entities, values, constants, order, targets[order].astype(np.int64))

    def of_term(self, term: Term) -> Self:
        """Return the integral with a term's kernel, and the data that this reads."""
        values = self.coefficients
        if not np.array_equal(term.coefficients, np.arange(term.coefficients.size)):
            values = values.take(term.coefficients, axis=1)
        constants = self.constants[term.constants]
        return replace(self, kernel=term.kernel, coefficients=values, constants=constants)
