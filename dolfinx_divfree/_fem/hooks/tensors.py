"""The element tensors of a form: its matrices or vectors on each cell and facet, unassembled.

DOLFINx computes those only to add them into a global matrix. The solvers here also need them one
by one, for static condensation, for hybridisation and to project them onto a basis. So this module
calls the form's *kernels*, the C functions that FFCx generates, on any chosen cells.

All tensors are in the *reference frame*: their rows and columns are Basix's basis functions on the
reference cell, before DOLFINx's dof transformations align them with the global edges and faces.

:class:`Tensors` gives what this rank integrates. :class:`CellMatrices` gives the complete matrix of
each owned cell, with what other ranks add to it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, IntArray, ScalarArray, ranges
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks import compat, geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.integrands import Term
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.messages import anywhere, send

_ENTITY_WIDTHS = {
    fem.IntegralType.cell: 1,
    fem.IntegralType.exterior_facet: 2,
    fem.IntegralType.interior_facet: 4,
}
"""The integers by which DOLFINx names one entity: a cell, a cell and its facet, or two of those."""


def why_no_tensors(a: fem.Form, dofs: Dofs, cellwise: bool = False) -> str:
    """Return why a form's element tensors are not available, or an empty string if they are.

    The answer is the same on all ranks.

    Args:
        a: The compiled form.
        dofs: The space of its arguments.
        cellwise: Whether each tensor must also belong to a single cell.
    """
    kernels = compat.kernel_addresses(a)
    if kernels is None:
        return "the form has custom kernels, which DOLFINx does not hand out"
    if compat.unwrapped(a.mesh) is not compat.unwrapped(dofs.complex.mesh):
        return "the form is an integral over another mesh"
    if any(kernels[kind] for kind in kernels if kind not in _ENTITY_WIDTHS):
        return "the form has integrals over ridges or vertices"
    if cellwise and kernels[fem.IntegralType.interior_facet]:
        return "the form couples cells, as interior facet integrals do"
    return ""


@dataclass(frozen=True)
class _Integral:
    """One integral of a form on this rank: its kernel, its entities and their data.

    Each entity adds to the tensor of one *target*. That is a local cell or, for an interior facet,
    a row of :attr:`Tensors.pairs`.

    Attributes:
        kernel: The address of the kernel.
        entities: The entities, by row.
        coefficients: The packed values of the form's Functions, with a row for each entity.
        constants: The packed values of the form's Constants.
        order: The permutation that sorts the entities by target.
        targets: The targets, in that order.
    """

    kernel: int
    entities: IntArray
    coefficients: ScalarArray
    constants: ScalarArray
    order: IntArray
    targets: IntArray

    @classmethod
    def from_unsorted(
        cls, kernel: int, entities: IntArray, packed: Array, constants: Array, targets: IntArray
    ) -> Self:
        """Return the integral with these packed coefficients, and a target for each entity."""
        values_per_entity = packed.size // max(1, len(entities))
        coefficients = packed.reshape(len(entities), values_per_entity)
        order = np.argsort(targets, kind="stable")
        sorted_targets = targets[order].astype(np.int64)
        return cls(kernel, entities, coefficients, constants, order, sorted_targets)

    @property
    def is_on_facets(self) -> bool:
        """Whether the entities are facets, and not cells."""
        return self.entities.shape[1] > 1

    def with_kernel_of(self, term: Term) -> Self:
        """Return the integral with a term's kernel, and with only the data which that reads."""
        coefficients = self.coefficients
        reads_leading_columns = np.array_equal(term.coefficients, np.arange(term.coefficients.size))
        if not reads_leading_columns:
            coefficients = coefficients.take(term.coefficients, axis=1)
        constants = self.constants[term.constants]
        return replace(self, kernel=term.kernel, coefficients=coefficients, constants=constants)


class Tensors:
    """The element tensors that this rank integrates. Only construction is collective.

    The form's data and the mesh's coordinates are copied, so later changes to them have no effect.
    An integral over an exterior facet counts towards the tensor of that facet's cell.

    Attributes:
        pairs: The two local cells of each interior facet that this rank integrates over, by row.
        cell_stop: One more than the last local cell that has a cell or exterior facet integral.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        """Take a linear or bilinear form that :func:`why_no_tensors` does not object to."""
        complex = dofs.complex
        self._complex = complex
        self._dofs_per_cell = a.function_spaces[0].element.space_dimension
        self._form_rank = a.rank
        self._library = load(complex.comm, "tabulate")
        constants = fem.pack_constants(a)
        self._x = complex.mesh.geometry.x.copy()
        self._facet_permutations = None
        if anywhere(complex.comm, compat.needs_facet_permutations(a)):
            self._facet_permutations = compat.facet_permutations(complex.mesh)

        kernels = compat.kernel_addresses(a) or {}
        pairs: list[IntArray] = [np.empty((0, 2), dtype=np.int32)]
        self._one_cell_integrals: list[_Integral] = []
        self._two_cell_integrals: list[_Integral] = []
        self._cell_integrals_by_index: dict[int, _Integral] = {}
        for (kind, index), packed in fem.pack_coefficients(a).items():
            entities = compat.integration_entities(a, kind, index).reshape(-1, _ENTITY_WIDTHS[kind])
            if kind == fem.IntegralType.interior_facet:
                targets: IntArray = sum(map(len, pairs)) + np.arange(len(entities))
                pairs.append(entities[:, ::2])
                group = self._two_cell_integrals
            else:
                targets = entities[:, 0]
                group = self._one_cell_integrals
            kernel = kernels[kind][index]
            integral = _Integral.from_unsorted(kernel, entities, packed, constants, targets)
            group.append(integral)
            if kind == fem.IntegralType.cell:
                self._cell_integrals_by_index[index] = integral

        self.pairs = np.vstack(pairs)
        last_targets = [integral.targets.max(initial=-1) for integral in self._one_cell_integrals]
        self.cell_stop = 1 + max(last_targets, default=-1)

    def on_cells(self, cells: slice | IntArray, cell_integrals: bool = True) -> ScalarArray:
        """Return some local cells' tensors: shape ``(cells, dofs)`` or ``(cells, dofs, dofs)``.

        Args:
            cells: The local cells. A slice must have a start and a stop.
            cell_integrals: If false, only the integrals over exterior facets are summed.
        """
        integrals = [
            integral
            for integral in self._one_cell_integrals
            if cell_integrals or integral.is_on_facets
        ]
        return self._tabulate(integrals, cells, (self._dofs_per_cell,) * self._form_rank)

    def on_pairs(self, chosen: IntArray | None = None) -> ScalarArray:
        """Return the tensors of some rows of :attr:`pairs`, or of all, on both cells' dofs."""
        rows = slice(0, len(self.pairs)) if chosen is None else chosen
        shape = (2 * self._dofs_per_cell,) * self._form_rank
        return self._tabulate(self._two_cell_integrals, rows, shape)

    def on_shrunk_cells(self, cells: IntArray, factor: float) -> ScalarArray:
        """Return the cell integrals over sorted local cells, each scaled about its own centre.

        The coefficients keep their dofs, so the result shows how the form scales with cell size.
        """
        nodes = geometry.cell_nodes(self._complex.mesh)
        x = self._x[nodes[cells]]
        centres = x.mean(axis=1, keepdims=True)
        shrunk_x = centres + factor * (x - centres)
        # Scaled cells no longer share nodes. The rows of the other cells are never read.
        separate_nodes = np.empty_like(nodes)
        separate_nodes[cells] = np.arange(x[..., 0].size).reshape(x.shape[:2])
        integrals = list(self._cell_integrals_by_index.values())
        shape = (self._dofs_per_cell,) * self._form_rank
        return self._tabulate(integrals, cells, shape, (shrunk_x, separate_nodes))

    def cells_with_facet_integrals(self) -> IntArray:
        """Return the local cells that have an integral over an exterior facet, with repeats."""
        cells = [integral.targets for integral in self._one_cell_integrals if integral.is_on_facets]
        return np.concatenate([np.empty(0, np.int64), *cells])

    def term_evaluator(self, term: Term) -> Callable[[IntArray], ScalarArray]:
        """Return a function that gives a pointwise term's values on some local cells.

        Those have the shape ``(cells, *term.shape)``, and are zero outside the term's subdomains.
        """
        integrals = [
            self._cell_integrals_by_index[index].with_kernel_of(term) for index in term.integrals
        ]
        return lambda cells: self._tabulate(integrals, cells, term.shape)

    def _tabulate(
        self,
        integrals: list[_Integral],
        targets: slice | IntArray,
        shape: tuple[int, ...],
        other_geometry: tuple[Array, IntArray] | None = None,
    ) -> ScalarArray:
        """Return the sum of some integrals' tensors on each of some targets.

        Args:
            integrals: The integrals.
            targets: Local cells, or rows of :attr:`pairs`.
            shape: The shape of one tensor.
            other_geometry: Coordinates, and the nodes of each local cell, in place of the mesh's.
        """
        x, nodes = other_geometry or (self._x, geometry.cell_nodes(self._complex.mesh))
        count = targets.stop - targets.start if isinstance(targets, slice) else targets.size
        tensors = np.zeros((count, *shape), dtype=SCALAR)
        for integral in integrals:
            matches, positions = _find_all(integral.targets, targets)
            self._library.tabulate(
                integral.kernel,
                positions.size,
                integral.order[matches],
                positions,
                integral.entities,
                integral.entities.shape[1],
                integral.coefficients,
                integral.coefficients.shape[1],
                integral.constants,
                x,
                nodes,
                nodes.shape[1],
                self._facet_permutations,
                self._complex.cell_facets.shape[1],
                math.prod(shape),
                tensors,
            )
        return tensors


class CellSource(Protocol):
    """Anything that gives a matrix for each owned cell, with no communication."""

    def __getitem__(self, cells: Any) -> ScalarArray:
        """Return the matrices of some owned cells, in the reference frame."""


class CellMatrices:
    """The complete matrices of the owned cells, computed on demand. Construction is collective.

    A user's measure may list ghost cells or their facets. What a rank integrates over those is sent
    to the cells' owners once, on construction.

    Attributes:
        tensors: This rank's own integrals.
        receiving_cells: The owned cells to which other ranks add, sorted and with repeats.
    """

    def __init__(self, a: fem.Form, dofs: Dofs) -> None:
        complex = dofs.complex
        self.tensors = Tensors(a, dofs)
        ghosts = slice(complex.num_cells, max(complex.num_cells, self.tensors.cell_stop))
        ghost_ids = complex.numbering[-1].ids[ghosts]
        ghost_matrices = self.tensors.on_cells(ghosts)
        owners = complex.cells.owner(ghost_ids)
        received_ids, received = send(complex.comm, owners, ghost_ids, ghost_matrices)
        order = np.argsort(received_ids, kind="stable")
        self._received = received[order]
        self.receiving_cells = received_ids[order] - complex.cells.start

    def __getitem__(self, cells: slice | IntArray) -> ScalarArray:
        """Return the matrices of some owned cells, with shape ``(cells, dofs, dofs)``."""
        return self.of(cells)

    def of(self, cells: slice | IntArray, cell_integrals: bool = True) -> ScalarArray:
        """Return the matrices of some owned cells, perhaps without this rank's cell integrals."""
        matrices = self.tensors.on_cells(cells, cell_integrals)
        if self.receiving_cells.size:
            matches, positions = _find_all(self.receiving_cells, cells)
            np.add.at(matrices, positions, self._received[matches])
        return matrices


def cell_matrices(a: fem.Form, dofs: Dofs) -> CellMatrices:
    """Return a form's matrices by cell, or raise :class:`NotApplicableError`. Collective."""
    reason = why_no_tensors(a, dofs, cellwise=True)
    if reason:
        raise NotApplicableError(reason)
    return CellMatrices(a, dofs)


def _find_all(items: IntArray, wanted: slice | IntArray) -> tuple[IntArray | slice, IntArray]:
    """Find every occurrence of the wanted values in a sorted array.

    Returns:
        The indices in ``items`` of the matches, and the position in ``wanted`` of each match.
    """
    if isinstance(wanted, slice):
        matches = slice(*np.searchsorted(items, [wanted.start, wanted.stop]))
        return matches, items[matches] - wanted.start
    starts = np.searchsorted(items, wanted)
    counts = np.searchsorted(items, wanted, "right") - starts
    return ranges(starts, counts), np.arange(wanted.size).repeat(counts)
