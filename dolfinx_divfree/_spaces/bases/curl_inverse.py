"""The curl of an N1curl space, and its inverse in the tree-cotree gauge, with no global matrix.

Let ``C`` be the curl. A potential is *gauged* if its moments or weights vanish on a belted spanning
tree. Each curl has exactly one gauged potential. So there is a linear map ``R`` with ``R C u = u``
for all gauged ``u``, and it takes two steps:

1. The curl's net fluxes through the faces give the circulations along the edges, by substitution.
2. What is left has no net fluxes. Each cell finds the potential of that by a small dense matrix.

Then ``R^T`` turns a current ``J`` into a field ``H`` with ``C^T H = J``, which is Ampere's law, and
``I - R C`` projects onto the curl-free fields. The iterations for Maxwell's equations use these,
and so do the checks that a problem does not depend on the gauge.

A curl is stored *broken*, with a row for each owned cell and nothing shared between cells. The row
holds RT dofs on the reference cell in 3D, and moments against orthogonal polynomials in 2D. A
linear form on curls, such as ``H``, has the same shape. In 2D, the faces are the cells.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs, CellClass
from dolfinx_divfree._fem.reference.curl import ReferenceCurl
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._spaces.bases.belted_tree import BeltedTree
from dolfinx_divfree._spaces.bases.high_order_cotree import HighOrderCotree


class CurlInverse:
    """Applies ``C``, ``R`` and their transposes. Construction and the methods are collective.

    Potentials and linear forms on them are given on the local dofs. Below, *moments* stands for the
    moments or the weights, and the *cardinal functions* are the basis that is dual to them.

    Attributes:
        dofs: The N1curl space.
        reference: Its curl on the reference cell.
    """

    def __init__(
        self, cardinal: CardinalDofs, tree: BeltedTree, cotree: HighOrderCotree, held: BoolArray
    ) -> None:
        """Take the parts of a gauge.

        Args:
            cardinal: The moments or weights of the space.
            tree: The belted tree of the mesh's edges.
            cotree: The moments that the gauge keeps.
            held: The local dofs on which the results of ``R`` vanish: those that are fixed, or in a
                conductor.
        """
        dofs = cardinal.dofs
        complex = dofs.complex
        owned = slice(complex.num_cells)
        self.dofs = dofs
        self.reference = ReferenceCurl(dofs.element)
        self._tree = tree
        self._edge_moments = cotree.on_ridges
        self._cell_dofs = dofs.of_cells[owned]
        self._cell_moments = cardinal.of_cells[owned]
        self._cell_faces = complex.cell_entities(2)[owned]
        self._free = ~held
        self._on_tree = ~held & (cotree.columns < 0)

        identity = np.eye(dofs.element.dim)
        self._curl = _CellOperator(
            cardinal, dofs.of_cells, lambda cells: self._cell_curl(cells, identity)
        )
        self._moments_to_dofs = _CellOperator(
            cardinal, cardinal.of_cells, lambda cells: cells.backward
        )
        self._dofs_to_moments = _CellOperator(cardinal, dofs.of_cells, lambda cells: cells.forward)

        # Step 2 finds the moments inside the faces and the cells, of which degree 1 has none.
        is_unknown = cotree.off_local_tree.copy()
        is_unknown[np.array(dofs.element.entity_dofs[1])] = False
        self._cell_solve_transposed = None
        if is_unknown.any():
            self._cell_solve_transposed = _CellOperator(
                cardinal, cardinal.of_cells, lambda cells: self._left_inverse(cells, is_unknown).T
            )

        # These turn a sum over the cells that share a dof or a face into a mean.
        self._averaging = _inverse_multiplicity(dofs.numbering, self._cell_dofs)
        faces = complex.numbering[2]
        self._face_factors = _inverse_multiplicity(faces, self._cell_faces)[self._cell_faces]
        # A flux out of the reference cell also changes its sign to that of the mesh's face.
        if complex.dim == 3:
            self._face_factors *= complex.orientation[:, None] * complex.outward
        else:
            self._face_factors *= complex.orientation[:, None]

    def curl(self, u: Array) -> ScalarArray:
        """Return ``C u``, the broken curl of a potential."""
        return self._curl.apply(u)

    def curl_transposed(self, field: Array) -> ScalarArray:
        """Return ``C^T field``, the linear form ``v -> field(curl v)``."""
        return self._curl.apply_transposed(field)

    def potential(self, curl: Array) -> ScalarArray:
        """Return ``R curl``, the gauged potential. It is linear even in fields that are no curl."""
        faces = self.dofs.complex.numbering[2]
        fluxes = _assemble(
            faces, self._cell_faces, self._face_factors * (curl @ self.reference.fluxes.T)
        )
        moments = self.dofs.zeros()
        moments[self._edge_moments] = self._tree.circulations(fluxes[: faces.layout.size])
        u = self.from_moments(moments)
        if self._cell_solve_transposed is not None:
            moments = self._cell_solve_transposed.apply_transposed(curl - self.curl(u))
            moments = moments * self._averaging * self._free
            u += self.from_moments(moments)
        return u

    def field(self, load: Array) -> ScalarArray:
        """Return ``H = R^T load``, for which ``H(curl v) = load(v)`` on all gauged ``v``."""
        # The steps of R are transposed, and so come in the reverse order.
        from_cells = None
        if self._cell_solve_transposed is not None:
            from_cells = self._cell_solve_transposed.apply(
                self._from_moments_transposed(load) * self._averaging * self._free
            )
            load = load - self.curl_transposed(from_cells)

        on_edges = self._from_moments_transposed(load)[self._edge_moments]
        on_faces = self._tree.circulations_transposed(on_edges)
        on_faces = self.dofs.complex.numbering[2].extend(on_faces)
        from_faces = (self._face_factors * on_faces[self._cell_faces]) @ self.reference.fluxes
        return from_faces if from_cells is None else from_cells + from_faces

    def curl_free(self, u: Array) -> ScalarArray:
        """Return ``u - R C u``, the curl-free field that has the moments of ``u`` on the tree."""
        return u - self.potential(self.curl(u))

    def on_tree(self, u: Array) -> ScalarArray:
        """Return the field that has the moments of ``u`` on the belted tree, and no others."""
        sums = _assemble(self.dofs.numbering, self._cell_moments, self._dofs_to_moments.apply(u))
        return self.from_moments(sums * self._averaging * self._on_tree)

    def on_tree_transposed(self, load: Array) -> ScalarArray:
        """Return the linear form ``v -> load(on_tree(v))``."""
        on_moments = self._from_moments_transposed(load) * self._averaging * self._on_tree
        return self._dofs_to_moments.apply_transposed(on_moments[self._cell_moments])

    def from_moments(self, moments: Array) -> ScalarArray:
        """Return the field that has these local moments, which must be zero on the held dofs."""
        sums = _assemble(self.dofs.numbering, self._cell_dofs, self._moments_to_dofs.apply(moments))
        return sums * self._averaging * self._free

    def _from_moments_transposed(self, load: Array) -> ScalarArray:
        """Return the values of a linear form on the local cardinal functions."""
        in_cells = (load * self._averaging * self._free)[self._cell_dofs]
        return self._moments_to_dofs.apply_transposed(in_cells)

    def _cell_curl(self, cells: CellClass, fields: FloatArray) -> FloatArray:
        """Return the curls of some fields on a class of cells. Both are given by column."""
        on_reference = self.dofs.transform("Tt_apply", fields[None], cells.permutation)[0]
        return self.reference.matrix @ on_reference

    def _left_inverse(self, cells: CellClass, is_unknown: BoolArray) -> FloatArray:
        """Return the matrix from a cell's curl to its marked moments, if the others are zero."""
        inverse = np.zeros(self.reference.matrix.T.shape)
        inverse[is_unknown] = np.linalg.pinv(self._cell_curl(cells, cells.backward[:, is_unknown]))
        return inverse


class _CellOperator:
    """A linear map from a local vector to a row for each owned cell. Construction is collective.

    It gathers each cell's entries, and multiplies them by a dense matrix. The cells of one *class*,
    whose vertices are in the same global order, share that matrix.
    """

    def __init__(
        self, cardinal: CardinalDofs, indices: IntArray, matrix: Callable[[CellClass], FloatArray]
    ) -> None:
        """Tabulate the matrices.

        Args:
            cardinal: Gives the classes, and the numbering of the vectors.
            indices: The local index of each entry of each local cell.
            matrix: Returns the matrix of a class. It is not kept.
        """
        num_cells = cardinal.dofs.complex.num_cells
        self._numbering = cardinal.dofs.numbering
        self._indices = indices[:num_cells]
        self._classes = [
            (each.cells[each.cells < num_cells], matrix(each)) for each in cardinal.classes
        ]
        # A rank without cells has no matrix, and learns the length of a row from the others.
        own_height = [len(block) for _, block in self._classes[:1]]
        self._height = allreduce(self._numbering.layout.comm, own_height, max)[0]

    def apply(self, values: Array) -> ScalarArray:
        """Return the row of each owned cell, given a local vector. Not collective."""
        return self._multiply(values[self._indices], self._height, transpose=False)

    def apply_transposed(self, rows: Array) -> ScalarArray:
        """Return the local vector that the transpose gives for the cells' rows. Collective."""
        images = self._multiply(rows, self._indices.shape[1], transpose=True)
        return _assemble(self._numbering, self._indices, images)

    def _multiply(self, rows: Array, width: int, transpose: bool) -> ScalarArray:
        """Apply each cell's matrix, or its transpose, to its row, giving ``width`` entries."""
        images = np.empty((len(rows), width), dtype=SCALAR)
        for cells, matrix in self._classes:
            images[cells] = rows.take(cells, axis=0) @ (matrix if transpose else matrix.T)
        return images


def _assemble(numbering: Numbering, indices: IntArray, values: Array) -> Array:
    """Return the local vector that sums all ranks' values at their local indices. Collective."""
    total = np.zeros(numbering.size, dtype=values.dtype)
    np.add.at(total, indices.ravel(), values.ravel())
    return numbering.combine(total)


def _inverse_multiplicity(numbering: Numbering, indices: IntArray) -> FloatArray:
    """Return one over the number of times that all ranks list each local item. Collective."""
    return 1 / numbering.combine(np.bincount(indices.ravel(), minlength=numbering.size))
