"""Moments and weights cell by cell, and the images of their cardinal functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._errors import require_choice
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.reference.closure import within_closures
from dolfinx_divfree._fem.reference.functionals import Label, form_degree, labels, vandermonde
from dolfinx_divfree._linalg.matrices import matrix_from_entries
from dolfinx_divfree._linalg.sparse import Entries

KINDS = ("moments", "weights")
MAX_DEGREE = 8
"""Beyond this, the Vandermonde matrices are too ill-conditioned to conserve mass to round-off."""


@dataclass(frozen=True)
class CellClass:
    """Local cells whose vertices are in the same global order, and their matrices.

    Attributes:
        cells: The cells.
        permutation: Their permutation bits, as an array of one.
        forward: From DOLFINx's dofs to moments or weights, on a cell like the reference one.
        backward: Its inverse.
    """

    cells: IntArray
    permutation: Array
    forward: FloatArray
    backward: FloatArray


class CardinalDofs:
    """Moments or weights, cell by cell. Construction is collective.

    Attributes:
        dofs: The space.
        kind: ``"moments"`` or ``"weights"``.
        labels: Those of the dofs inside an entity of each dimension.
        ranks: The place of each vertex of each local cell in the global order.
        slots: Local index of each moment or weight of each local cell.
        classes: The cells, by the order of their vertices.
        scale: Each local moment or weight on its cell, over the same on the reference cell.
    """

    def __init__(self, dofs: Dofs, kind: str) -> None:
        check_supported(dofs, kind)
        self.dofs, self.kind, complex = dofs, kind, dofs.complex
        form, r = form_degree(dofs.family, complex.dim), dofs.degree - (dofs.family != "DG")
        self.labels = [labels(dim, form, r) for dim in range(complex.dim + 1)]
        vertices = complex.numbering[0].ids[complex.cell_entities(0)]
        self.ranks = vertices.argsort(axis=1).argsort(axis=1)

        # DOLFINx permutes an entity's Lagrange dofs from cell to cell; their global order is fixed.
        self.slots = dofs.of_cells.copy()
        for positions in (p for entities in dofs.element.entity_dofs for p in entities if p):
            local = self.slots[:, positions]
            order = dofs.numbering.ids[local].argsort(axis=1)
            self.slots[:, positions] = np.take_along_axis(local, order, axis=1)

        codes = self.ranks @ 4 ** np.arange(complex.dim + 1)
        self.classes = [self._class_of(np.flatnonzero(codes == code)) for code in np.unique(codes)]
        determinants = complex.jacobian_determinants()
        self._negative = determinants < 0
        self.scale = self._scale_for(determinants)

    @cached_property
    def forward(self) -> PETSc.Mat:
        """The matrix from DOLFINx's dofs to the moments or weights. Collective."""
        dofs, layout = self.dofs, self.dofs.numbering.layout
        entries = self.entries(dofs, self.slots, dofs.of_cells, lambda each: each.forward)
        values = entries.values * self.scale[entries.rows]
        ids = dofs.numbering.ids
        entries = Entries(ids[entries.rows], ids[entries.columns], values)
        matrix = matrix_from_entries(layout, layout, entries)
        self._row_factors = matrix.createVecLeft()
        return matrix

    @cached_property
    def backward(self) -> PETSc.Mat:
        """The inverse of :attr:`forward`. Collective."""
        layout = self.dofs.numbering.layout
        entries = self.images(self.dofs, self.dofs.numbering.ids, lambda each: each.backward)
        return matrix_from_entries(layout, layout, entries)

    def images(
        self, target: Dofs, columns: IntArray, block: Callable[[CellClass], FloatArray]
    ) -> Entries:
        """Return the images of cardinal functions under a cell-wise operator.

        Args:
            target: The space of the images.
            columns: Global column of each local moment or weight; -1 leaves it out.
            block: For a class, the dofs in ``target`` of each cardinal function's image.
        """
        entries = self.entries(target, target.of_cells, self.slots, block)
        entries = entries.where(columns[entries.columns] >= 0)
        values = entries.values / self.scale[entries.columns]
        return Entries(target.numbering.ids[entries.rows], columns[entries.columns], values)

    def entries(
        self,
        target: Dofs,
        rows: IntArray,
        columns: IntArray,
        block: Callable[[CellClass], FloatArray],
    ) -> Entries:
        """Return a matrix's owned rows in local indices, each from one cell that has it."""
        source = np.empty(target.numbering.size, dtype=np.int64)
        source[rows] = np.arange(len(rows))[:, None]
        source[target.numbering.layout.size :] = -1
        groups = [dofs for entities in target.element.entity_dofs for dofs in entities if dofs]
        parts = []
        for each in self.classes:
            matrix = block(each)
            for inside in groups:
                cells = each.cells[source[rows[each.cells, inside[0]]] == each.cells]
                parts.append(
                    Entries.of_blocks(rows[cells][:, inside], columns[cells], matrix[inside])
                )
        return Entries.join(parts)

    def of_entities(self, dim: int) -> IntArray:
        """Return the local moments or weights inside each local entity, in the labels' order."""
        return self.dofs.of_entities(dim, self.slots)

    def by_position(self, test: Callable[[Label], bool]) -> Array:
        """Return which of a cell's moments or weights have a label that passes a test."""
        passed = np.zeros(self.dofs.element.dim, dtype=bool)
        for inside, entities in zip(self.labels, self.dofs.element.entity_dofs, strict=True):
            passed[np.array(entities, dtype=np.int64)] = [test(label) for label in inside]
        return passed

    def follow_geometry(self) -> None:
        """Rescale the dofs inside the cells if the mesh has moved. This needs no communication."""
        scale = self._scale_for(self.dofs.complex.jacobian_determinants())
        change, self.scale = (scale / self.scale)[: self.dofs.numbering.layout.size], scale
        if (change == 1).all():
            return
        if "forward" in vars(self):
            self._row_factors.array[:] = change
            self.forward.diagonalScale(self._row_factors)
        if "backward" in vars(self):
            # The cardinal functions inside an owned cell have no entry on another rank.
            block = self.backward.getDiagonalBlock()
            factors = block.createVecRight()
            factors.array[:] = 1 / change
            block.diagonalScale(None, factors)

    def _scale_for(self, determinants: FloatArray) -> FloatArray:
        dofs, complex = self.dofs, self.dofs.complex
        scale = np.ones(dofs.numbering.size)
        inside = self.of_entities(complex.dim)[: complex.num_cells]
        if dofs.family == "DG":
            scale[inside] = np.abs(determinants)[:, None]
        elif dofs.family != "Lagrange" and self.kind == "moments":
            turned = (determinants < 0) != self._negative
            scale[inside] = np.where(turned, -complex.orientation, complex.orientation)[:, None]
        return scale

    def _class_of(self, cells: IntArray) -> CellClass:
        dofs, element = self.dofs, self.dofs.element
        permutation = dofs.complex.permutations[cells[:1]]
        matrix = vandermonde(element, dofs.family, self.kind, tuple(self.ranks[cells[0]]))
        matrix = dofs.transform("T_apply", matrix.T[None], permutation)[0].T
        forward = within_closures(matrix, element, element)
        backward = within_closures(np.linalg.inv(forward), element, element)
        return CellClass(cells, permutation, forward, backward)


def check_supported(dofs: Dofs, kind: str) -> None:
    """Refuse a space that has no moments or weights here."""
    require_choice("dofs", kind, KINDS)
    mesh, cure = dofs.complex.mesh, 'The default basis="local" of DivFreeSpace has no such limit.'
    if dofs.family == "BDM" or not mesh.ufl_cell().is_simplex:
        raise ValueError(
            f"The {kind} are defined for RT, N1curl, Lagrange and DG on triangles and tetrahedra, "
            f"not for {dofs.family} on a {mesh.topology.cell_name()}. {cure}"
        )
    if dofs.degree > MAX_DEGREE:
        raise ValueError(
            f"The {kind} are too ill-conditioned beyond degree {MAX_DEGREE}, and V has degree "
            f"{dofs.degree}. {cure}"
        )
    if dofs.family == "DG" and not geometry.is_affine(mesh):
        raise ValueError(
            f"The {kind} of a DG space differ on each curved cell. Use straight cells."
        )
