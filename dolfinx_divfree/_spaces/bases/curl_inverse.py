"""The curl of an N1curl space and its inverse in a gauge, with no matrix.

Curls are held *broken*: a row for each owned cell, of RT dofs on the reference cell in 3D and of
moments in 2D. A linear form on them is held likewise.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs, CellClass
from dolfinx_divfree._fem.reference.curl import ReferenceCurl
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._spaces.bases.belted_tree import HighOrderCotree
from dolfinx_divfree._spaces.bases.edge_trees import EdgeTrees


class CurlInverse:
    """Substitution along the trees, and then in each cell. Every method is collective.

    Attributes:
        dofs: The space.
        reference: Its curl on the reference cell.
    """

    def __init__(
        self, cardinal: CardinalDofs, trees: EdgeTrees, cotree: HighOrderCotree, held: BoolArray
    ) -> None:
        """Take a gauge, whose potentials are zero on the local dofs marked ``held``."""
        dofs = self.dofs = cardinal.dofs
        complex, self._trees, self._edges = dofs.complex, trees, cotree.on_ridges
        self.reference = ReferenceCurl(dofs.element)
        higher = cotree.off_local_tree.copy()
        higher[np.array(dofs.element.entity_dofs[1])] = False

        def curl(each: CellClass, fields: FloatArray) -> FloatArray:
            return (
                self.reference.matrix
                @ dofs.transform("Tt_apply", fields[None], each.permutation)[0]
            )

        def left_inverse(each: CellClass) -> FloatArray:
            inverse = np.zeros(self.reference.matrix.T.shape)
            inverse[higher] = np.linalg.pinv(curl(each, each.backward[:, higher]))
            return inverse

        identity, slots = np.eye(dofs.element.dim), cardinal.slots
        self._curl = _ByClass(cardinal, dofs.of_cells, lambda each: curl(each, identity))
        self._backward = _ByClass(cardinal, slots, lambda each: each.backward)
        self._forward = _ByClass(cardinal, dofs.of_cells, lambda each: each.forward)
        self._slots, self._inverse = slots[: complex.num_cells], None
        self._on_tree = ~held & (cotree.columns < 0)
        if higher.any():
            self._inverse = _ByClass(cardinal, slots, lambda each: left_inverse(each).T)
        self._cells = dofs.of_cells[: complex.num_cells]
        self._shares, self._free = _shares(dofs.numbering, self._cells), ~held
        self._faces = complex.cell_entities(2)[: complex.num_cells]
        self._weights = _shares(complex.numbering[2], self._faces)[self._faces]
        self._weights *= complex.orientation[:, None] * (complex.outward if complex.dim == 3 else 1)

    def curl(self, u: Array) -> ScalarArray:
        """Return the curl of local dofs."""
        return self._curl.pull(u)

    def curl_transposed(self, field: Array) -> ScalarArray:
        """Return the linear form ``field(curl v)`` on the local dofs."""
        return self._curl.push(field)

    def potential(self, curl: Array) -> ScalarArray:
        """Return the local dofs of the gauged potential of a curl. It is linear in any input."""
        faces, moments = self.dofs.complex.numbering[2], self.dofs.zeros()
        fluxes = _sum(faces, self._faces, self._weights * (curl @ self.reference.fluxes.T))
        moments[self._edges] = self._trees.circulations(fluxes[: faces.layout.size])
        u = self.from_moments(moments)
        if self._inverse:
            u += self.from_moments(
                self._inverse.push(curl - self.curl(u)) * self._shares * self._free
            )
        return u

    def field(self, load: Array) -> ScalarArray:
        """Return an ``H`` such that ``H(curl v)`` is a linear form on all gauged ``v``.

        This is the transpose of :meth:`potential`.
        """
        field = None
        if self._inverse:
            field = self._inverse.pull(self._to_moments(load) * self._shares * self._free)
            load = load - self.curl_transposed(field)
        on_faces = self._trees.circulations_transposed(self._to_moments(load)[self._edges])
        on_faces = self.dofs.complex.numbering[2].extend(on_faces)
        lowest = (self._weights * on_faces[self._faces]) @ self.reference.fluxes
        return lowest if field is None else field + lowest

    def curl_free(self, u: Array) -> ScalarArray:
        """Return local dofs less the gauged potential of their curl."""
        return u - self.potential(self.curl(u))

    def on_tree(self, u: Array) -> ScalarArray:
        """Return the part of local dofs that the cardinal functions on the belted tree span."""
        moments = _sum(self.dofs.numbering, self._slots, self._forward.pull(u))
        return self.from_moments(moments * self._shares * self._on_tree)

    def on_tree_transposed(self, load: Array) -> ScalarArray:
        """Return the linear form ``load(on_tree(v))``."""
        moments = self._to_moments(load) * self._shares * self._on_tree
        return self._forward.push(moments[self._slots])

    def from_moments(self, moments: Array) -> ScalarArray:
        """Return the local dofs of a sum of cardinal functions that are not held."""
        u = _sum(self.dofs.numbering, self._cells, self._backward.pull(moments))
        return u * self._shares * self._free

    def _to_moments(self, load: Array) -> ScalarArray:
        return self._backward.push((load * self._shares * self._free)[self._cells])


class _ByClass:
    """A map from local values to the owned cells, by one matrix for each class of cells."""

    def __init__(
        self, cardinal: CardinalDofs, indices: IntArray, matrix: Callable[[CellClass], FloatArray]
    ) -> None:
        self._numbering, count = cardinal.dofs.numbering, cardinal.dofs.complex.num_cells
        self._indices = indices[:count]
        self._parts = [(c.cells[c.cells < count], matrix(c)) for c in cardinal.classes]
        heights = self._numbering.layout.comm.allgather([len(m) for _, m in self._parts[:1]])
        self._height = max(heights)[0]

    def pull(self, values: Array) -> ScalarArray:
        """Return the image of local values."""
        return self._apply(values[self._indices], self._height, transpose=False)

    def push(self, rows: Array) -> ScalarArray:
        """Return the transpose's image of the cells' rows. Collective."""
        images = self._apply(rows, self._indices.shape[1], transpose=True)
        return _sum(self._numbering, self._indices, images)

    def _apply(self, rows: Array, width: int, transpose: bool) -> ScalarArray:
        images = np.empty((len(rows), width), dtype=SCALAR)
        for cells, matrix in self._parts:
            images[cells] = rows.take(cells, axis=0) @ (matrix if transpose else matrix.T)
        return images


def _sum(numbering: Numbering, indices: IntArray, values: Array) -> Array:
    total = np.zeros(numbering.size, dtype=values.dtype)
    np.add.at(total, indices.ravel(), values.ravel())
    return numbering.combine(total)


def _shares(numbering: Numbering, indices: IntArray) -> FloatArray:
    """Return one over the number of cells that have each local item."""
    return 1 / numbering.combine(np.bincount(indices.ravel(), minlength=numbering.size))
