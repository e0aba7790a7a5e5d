"""The moments or weights of a function space, and the basis that is dual to them.

Let ``sigma_i`` be the moments or the weights, as ``reference/functionals.py`` defines them, and
``phi_j`` DOLFINx's basis functions. The Vandermonde matrix ``V[i, j] = sigma_i(phi_j)`` takes dofs
to moments or weights. The columns of its inverse are the *cardinal functions* ``w_j``, for which
``sigma_i(w_j)`` is 1 if ``i = j`` and 0 otherwise. The tree and curl bases and the cotree gauge
consist of cardinal functions, or of their curls or gradients.

Both matrices are computed cell by cell. A cell's block depends only on the order of its vertices'
global indices, apart from one factor on the rows inside the cell. So there are at most 6 distinct
blocks on triangles and 24 on tetrahedra.

An entity has as many moments or weights as it has dofs, so they use the numbering of the dofs.
"""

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
from dolfinx_divfree._fem.reference.functionals import (
    Label,
    form_degree,
    labels,
    moment_degree,
    vandermonde,
)
from dolfinx_divfree._linalg.matrices import matrix_from_entries
from dolfinx_divfree._linalg.sparse import Entries

KINDS = ("moments", "weights")
MAX_DEGREE = 8
"""Beyond this, the Vandermonde matrices are too ill-conditioned to conserve mass to round-off."""

_MAX_VERTICES = 4
"""A simplex has at most so many vertices, so their order is one integer in this base."""


@dataclass(frozen=True)
class CellClass:
    """The local cells whose vertices are in one global order, and their common blocks.

    Attributes:
        cells: Their local indices.
        permutation: DOLFINx's permutation bits of any of them, as an array of length 1.
        forward: The block of ``V``, on a cell with the shape of the reference cell.
        backward: Its inverse, whose columns are the cardinal functions.
    """

    cells: IntArray
    permutation: Array
    forward: FloatArray
    backward: FloatArray


class CardinalDofs:
    """The moments or weights of a space, cell by cell. Construction is collective.

    Attributes:
        dofs: The space.
        kind: ``"moments"`` or ``"weights"``.
        labels: For each dimension, the labels of the moments or weights inside one entity.
        ranks: The position of each vertex of each local cell, once the cell's vertices are sorted
            by global index. The shape is ``(local cells, dim + 1)``.
        of_cells: The local index of each moment or weight of each local cell, like a dofmap.
        classes: The local cells, grouped by the order of their vertices.
        scale: For each local moment or weight, the factor by which its row of ``V`` differs from
            that in the block of its class.
    """

    def __init__(self, dofs: Dofs, kind: str) -> None:
        check_supported(dofs, kind)
        complex = dofs.complex
        self.dofs = dofs
        self.kind = kind
        form = form_degree(dofs.family, complex.dim)
        r = moment_degree(dofs.family, dofs.degree)
        self.labels = [labels(dim, form, r) for dim in range(complex.dim + 1)]
        self.of_cells = _dofmap_in_global_order(dofs)

        global_vertices = complex.numbering[0].ids[complex.cell_entities(0)]
        self.ranks = global_vertices.argsort(axis=1).argsort(axis=1)
        order_codes = self.ranks @ _MAX_VERTICES ** np.arange(complex.dim + 1)
        self.classes = [
            self._cell_class(np.flatnonzero(order_codes == code)) for code in np.unique(order_codes)
        ]

        determinants = complex.jacobian_determinants()
        self._was_negative = determinants < 0
        self.scale = self._row_scale(determinants)

    @cached_property
    def forward(self) -> PETSc.Mat:
        """The matrix ``V``, from DOLFINx's dofs to the moments or weights. Collective."""
        dofs = self.dofs
        layout = dofs.numbering.layout
        entries = self.entries(dofs, self.of_cells, dofs.of_cells, lambda cells: cells.forward)
        values = entries.values * self.scale[entries.rows]
        ids = dofs.numbering.ids
        entries = Entries(ids[entries.rows], ids[entries.columns], values)
        matrix = matrix_from_entries(layout, layout, entries)
        # Creating a vector is collective, and follow_geometry is not.
        self._row_factors = matrix.createVecLeft()
        return matrix

    @cached_property
    def backward(self) -> PETSc.Mat:
        """The inverse of :attr:`forward`, whose columns are the cardinal functions. Collective."""
        layout = self.dofs.numbering.layout
        entries = self.images(self.dofs, self.dofs.numbering.ids, lambda cells: cells.backward)
        return matrix_from_entries(layout, layout, entries)

    def images(
        self, target: Dofs, columns: IntArray, block: Callable[[CellClass], FloatArray]
    ) -> Entries:
        """Return the images of cardinal functions under a cell-wise operator, such as the curl.

        Args:
            target: The space of the images.
            columns: The global column for each local moment or weight; -1 leaves it out.
            block: Gives, for a class of cells, the dofs in ``target`` of the image of each cardinal
                function, by column.

        Returns:
            The owned rows of the matrix whose columns are the images, in global indices.
        """
        entries = self.entries(target, target.of_cells, self.of_cells, block)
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
        """Return the owned rows, in local indices, of a matrix that is given cell by cell.

        The cells round an entity agree on its rows. So each row is copied from one of them, and
        nothing is summed.

        Args:
            target: The space whose numbering the rows have.
            rows: The local rows of each local cell.
            columns: The local columns of each local cell.
            block: Gives the matrix of a class of cells.
        """
        chosen_cell = np.empty(target.numbering.size, dtype=np.int64)
        chosen_cell[rows] = np.arange(len(rows))[:, None]
        chosen_cell[target.numbering.layout.size :] = -1
        positions_by_entity = _positions_by_entity(target)
        parts = []
        for cell_class in self.classes:
            matrix = block(cell_class)
            for positions in positions_by_entity:
                first_rows = rows[cell_class.cells, positions[0]]
                cells = cell_class.cells[chosen_cell[first_rows] == cell_class.cells]
                parts.append(
                    Entries.of_blocks(rows[cells][:, positions], columns[cells], matrix[positions])
                )
        return Entries.join(parts)

    def of_entities(self, dim: int) -> IntArray:
        """Return the local moments or weights inside each local entity, in the labels' order."""
        return self.dofs.of_entities(dim, self.of_cells)

    def by_position(self, test: Callable[[Label], bool]) -> Array:
        """Return which of one cell's moments or weights have a label that passes a test."""
        passed = np.zeros(self.dofs.element.dim, dtype=bool)
        for entity_labels, positions in zip(
            self.labels, self.dofs.element.entity_dofs, strict=True
        ):
            passed[np.array(positions, dtype=np.int64)] = [test(label) for label in entity_labels]
        return passed

    def follow_geometry(self) -> None:
        """Update :attr:`scale`, and any matrices built so far, if the mesh has moved.

        Only the moments or weights inside the cells change, so this needs no communication.
        """
        new_scale = self._row_scale(self.dofs.complex.jacobian_determinants())
        change = (new_scale / self.scale)[: self.dofs.numbering.layout.size]
        self.scale = new_scale
        if (change == 1).all():
            return
        # A cached property is among the instance's variables once it has been computed.
        if "forward" in vars(self):
            self._row_factors.array[:] = change
            self.forward.diagonalScale(self._row_factors)
        if "backward" in vars(self):
            # The cardinal functions inside an owned cell have no entry on another rank.
            block = self.backward.getDiagonalBlock()
            column_factors = block.createVecRight()
            column_factors.array[:] = 1 / change
            block.diagonalScale(None, column_factors)

    def _row_scale(self, determinants: FloatArray) -> FloatArray:
        """Return :attr:`scale` for these Jacobian determinants of the owned cells."""
        dofs = self.dofs
        complex = dofs.complex
        scale = np.ones(dofs.numbering.size)
        interior = self.of_entities(complex.dim)[: complex.num_cells]
        if dofs.family == "DG":
            # DOLFINx maps DG functions as values, so their integrals grow with the cell.
            scale[interior] = np.abs(determinants)[:, None]
        elif dofs.family != "Lagrange" and self.kind == "moments":
            # These moments orient a cell as space is, so they change sign if it is mirrored.
            is_mirrored = (determinants < 0) != self._was_negative
            orientation = np.where(is_mirrored, -complex.orientation, complex.orientation)
            scale[interior] = orientation[:, None]
        return scale

    def _cell_class(self, cells: IntArray) -> CellClass:
        """Compute the blocks of local cells whose vertices are all in the same global order."""
        dofs = self.dofs
        element = dofs.element
        permutation = dofs.complex.permutations[cells[:1]]
        matrix = vandermonde(element, dofs.family, self.kind, tuple(self.ranks[cells[0]]))
        # Each row is a linear form on Basix's basis functions, and has to act on DOLFINx's.
        matrix = dofs.transform("T_apply", matrix.T[None], permutation)[0].T
        forward = within_closures(matrix, element, element)
        backward = within_closures(np.linalg.inv(forward), element, element)
        return CellClass(cells, permutation, forward, backward)


def check_supported(dofs: Dofs, kind: str) -> None:
    """Refuse an unknown kind, or a space for which moments and weights are not available."""
    require_choice("dofs", kind, KINDS)
    mesh = dofs.complex.mesh
    advice = 'The default basis="local" of DivFreeSpace has no such limit.'
    if dofs.family == "BDM" or not mesh.ufl_cell().is_simplex:
        raise ValueError(
            f"The {kind} are defined for RT, N1curl, Lagrange and DG on triangles and tetrahedra, "
            f"not for {dofs.family} on a {mesh.topology.cell_name()}. {advice}"
        )
    if dofs.degree > MAX_DEGREE:
        raise ValueError(
            f"The {kind} are too ill-conditioned beyond degree {MAX_DEGREE}, and V has degree "
            f"{dofs.degree}. {advice}"
        )
    if dofs.family == "DG" and not geometry.is_affine(mesh):
        raise ValueError(
            f"The {kind} of a DG space differ on each curved cell. Use straight cells."
        )


def _positions_by_entity(dofs: Dofs) -> list[list[int]]:
    """Return, for each entity of the reference cell that has dofs, their positions in a cell."""
    return [
        positions for entities in dofs.element.entity_dofs for positions in entities if positions
    ]


def _dofmap_in_global_order(dofs: Dofs) -> IntArray:
    """Return the local dofs of each local cell, with each entity's sorted by global index.

    DOLFINx permutes an entity's Lagrange dofs from cell to cell. All cells and all ranks agree on
    their global order.
    """
    dofmap = dofs.of_cells.copy()
    for positions in _positions_by_entity(dofs):
        entity_dofs = dofmap[:, positions]
        order = dofs.numbering.ids[entity_dofs].argsort(axis=1)
        dofmap[:, positions] = np.take_along_axis(entity_dofs, order, axis=1)
    return dofmap
