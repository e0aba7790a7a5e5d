"""The cells that a mesh was split from, found from the split mesh alone."""

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.meshes import input_order, mesh_in_place
from dolfinx_divfree._fem.reference.split import ReferenceSplit
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._parallel.exchange import Halo, send
from dolfinx_divfree._parallel.numbering import Ghosted

_UNSPLIT = (
    "A Lagrange space is divergence-free only on a mesh whose cells are split at their "
    "barycentres{}. Build V on the first result of barycentric_refine(mesh), and do not move that."
)


class Parents:
    """The parents of a vector Lagrange space's cells. Construction and every method are collective.

    A parent belongs to the rank that owns its centre; its children may be anywhere. Arrays have a
    row for each owned parent, in the order of :class:`ReferenceSplit`.

    Attributes:
        dofs: The space.
        reference: The reference parent.
        mesh: The mesh of the parents.
        corners: Their coordinates, shape ``(parents, dim + 1, dim)``.
        dim: Its dimension.
        ids: Their global dofs.
        children: Their global cells.
        node_places: The place of each node of each of those.
        volumes: Their volumes.
        to_reference: The matrix that takes a velocity to the reference parent, by the Piola map.
        from_reference: Its inverse.
    """

    def __init__(self, dofs: Dofs) -> None:
        self.dofs, self.reference, complex = dofs, ReferenceSplit(dofs.element), dofs.complex
        dim, owned = complex.dim, slice(complex.num_cells)
        centres, numbering = _centres(complex), complex.numbering[0]
        x = geometry.node_coordinates(complex.mesh, owned)
        geometric, is_centre = (
            Nodes(complex),
            centres[:, None] == numbering.ids[complex.cell_entities(0)[owned]],
        )
        dof_ids = dofs.numbering.ids[dofs.of_cells[owned, ::dim]]
        given = complex.cells.owned, geometric.vertices, geometric.of_cells, x, dof_ids
        ranks = numbering.layout.owner(centres)
        centres, *arrived = send(complex.comm, ranks, geometric.vertices[is_centre], *given)
        families = np.argsort(centres, kind="stable").reshape(-1, dim + 1)

        vertices, parent = arrived[1][families], np.arange(len(families))[:, None, None]
        corners = _corners(complex, vertices, centres[families[:, 0]])
        roles = np.full(vertices.shape, dim + 1)
        for number, corner in enumerate(corners.T):
            roles[vertices == corner[:, None, None]] = number
        own = np.empty((len(families), dim + 2), dtype=np.int64)
        own[parent, roles] = arrived[2][families]
        joined = corners if geometric.is_periodic else None
        self.mesh = mesh_in_place(complex.mesh, own[:, :-1], geometric.x, vertices=joined)
        order = input_order(self.mesh)
        cells, x, nodes = (arrived[n][families[order]] for n in (0, 3, 4))
        roles, points = roles[order], np.empty((len(cells), dim + 2, dim))
        points[parent, roles] = x
        self._take_geometry(points[:, :-1], points[:, -1])

        ids = np.empty((len(cells), self.reference.num_nodes, dim), dtype=np.int64)
        self.node_places = self.reference.node_places(roles).astype(np.int32)
        ids[parent, self.node_places] = nodes[..., None] + np.arange(dim)
        self.ids: IntArray = ids.reshape(len(cells), ids.shape[1] * dim)
        self._local = Ghosted(dofs.numbering.layout, self.ids)
        self.dim, self.children = dim, cells
        self._children = Halo(complex.cells, cells.ravel())
        self._moments = parent, self.reference.moment_places(roles)

    def pull(self, values: Array) -> Array:
        """Return each parent's part of an array on the owned or local dofs."""
        return self._local.extend(values[: self._local.layout.size])[self._local.indices]

    def push(self, values: Array, places: slice | IntArray = slice(None)) -> Array:
        """Return the sum, on the local dofs, of values at some places of each parent."""
        total = np.zeros(self._local.size, dtype=values.dtype)
        np.add.at(total, self._local.indices[:, places].ravel(), values.ravel())
        return self.dofs.numbering.extend(self._local.reduce(total))

    def of_children(self, values: Array) -> Array:
        """Return the values of each parent's children, given for the owned cells."""
        return self._children.pull(values).reshape(*self._moments[1].shape[:2], *values.shape[1:])

    def to_children(self, values: Array) -> Array:
        """Return the owned cells' values, given for each parent's children or for all at once."""
        values = np.broadcast_to(values, self._moments[1].shape[:2] + values.shape[2:])
        owned = np.zeros((self.dofs.complex.num_cells, *values.shape[2:]), dtype=values.dtype)
        return self._children.push(values.reshape(-1, *values.shape[2:]), owned)

    def moments(self, source: Array) -> ScalarArray:
        """Return each parent's Bernstein moments, given the owned cells' orthogonal ones."""
        moments = np.empty((len(self.ids), len(self.reference.divergence)), dtype=SCALAR)
        moments[self._moments] = self.of_children(source) @ self.reference.bernstein.T
        return moments

    def orthogonal_moments(self, moments: Array) -> ScalarArray:
        """Return the inverse of :meth:`moments`."""
        return self.to_children(moments[self._moments] @ np.linalg.inv(self.reference.bernstein).T)

    def orthogonal_factors(self, pressure: Array) -> ScalarArray:
        """Return a pressure in the owned cells' polynomials, given in Bernstein's by parent."""
        return self.to_children(pressure[self._moments] @ self.reference.bernstein)

    def whole(self, marked: BoolArray) -> BoolArray:
        """Return which parents have marked children, refusing any that has others too."""
        children = self.of_children(marked)
        require(
            self.mesh.comm,
            (children == children[:, :1]).all(),
            "cells holds only some of the children of a split cell. Tag the mesh before it is "
            "split, and carry the tags over with transfer_meshtag.",
        )
        return np.ascontiguousarray(children[:, 0])

    def _take_geometry(self, corners: FloatArray, centres: FloatArray) -> None:
        dim = corners.shape[2]
        jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        sizes = np.abs(np.linalg.det(jacobians))
        require(self.mesh.comm, sizes.all(), "A cell of the mesh has no volume. Repair the mesh.")
        inverses = np.linalg.inv(jacobians)
        offsets = inverses @ (corners - centres[:, None]).mean(axis=1)[..., None]
        round_off = 4e-15 * np.abs(inverses) @ np.abs(corners).max(axis=1)[..., None]
        centred = (np.abs(offsets) <= 1e-11 + round_off).all()
        require(self.mesh.comm, centred, _UNSPLIT.format(", and these are split elsewhere"))
        self.corners, self.volumes = corners, sizes / (2, 6)[dim - 2]
        self.to_reference = np.ascontiguousarray(inverses * sizes[:, None, None])
        self.from_reference = np.ascontiguousarray(jacobians / sizes[:, None, None])


def mapped(matrices: FloatArray, values: Array) -> Array:
    """Return each parent's dofs with its matrix applied at every node."""
    dim = matrices.shape[1]
    nodes = values.reshape(len(values), values.shape[1] // dim, dim)
    return (nodes @ matrices.transpose(0, 2, 1)).reshape(values.shape)


def _centres(complex: CellComplex) -> IntArray:
    """Return the global centre of each owned cell's parent.

    A centre is in ``dim + 1`` cells, and any other vertex in a multiple of ``dim``.
    """
    vertices, numbering = complex.cell_entities(0)[: complex.num_cells], complex.numbering[0]
    counts = numbering.combine(np.bincount(vertices.ravel(), minlength=numbering.size))
    is_centre = counts[vertices] == complex.dim + 1
    require(complex.comm, (is_centre.sum(axis=1) == 1).all(), _UNSPLIT.format(""))
    return numbering.ids[vertices[is_centre]]


def _corners(complex: CellComplex, vertices: IntArray, centres: IntArray) -> IntArray:
    """Return the corners of the parents whose children have these vertices."""
    dim = complex.dim
    others = vertices[vertices != centres[:, None, None]].reshape(len(centres), dim * (dim + 1))
    others = np.sort(others, axis=1).reshape(len(centres), dim + 1, dim)
    require(complex.comm, (others == others[..., :1]).all(), _UNSPLIT.format(""))
    return np.ascontiguousarray(others[..., 0])
