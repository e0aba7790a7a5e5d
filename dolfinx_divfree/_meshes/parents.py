"""The macro cells of a barycentric (Alfeld) split, found from the split mesh alone.

A *parent* is a simplex before the split, and its ``dim + 1`` *children* share its barycentre. The
divergence-free Lagrange fields are built parent by parent, from matrices on one reference parent.
:class:`Parents` gives the bases and solvers what that takes: each parent's dofs in the reference
order, the exchange of values between cells and parents, and the contravariant Piola map

    u_ref = |det J| J^-1 u,

where ``J`` is the Jacobian of the affine map from the reference parent. It keeps fluxes, and so
takes divergence-free fields to divergence-free fields.
"""

import math

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, IntArray, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.meshes import input_order, mesh_in_place
from dolfinx_divfree._fem.reference.split import ReferenceSplit
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.messages import send
from dolfinx_divfree._parallel.numbering import GhostedNumbering

_NOT_SPLIT = (
    "A Lagrange space is divergence-free only on a mesh whose cells are split at their "
    "barycentres{}. Write mesh = barycentric_refine(mesh)[0] before you build the spaces, and move "
    "it by move_split_mesh alone. In place of Taylor-Hood, take the velocity's degree k to be at "
    'least the dimension, and the pressure in ("DG", k - 1).'
)
_CENTRE_TOLERANCE = 1e-11
"""How far a centre may be from the barycentre, in reference coordinates. The reference matrices
hold for the barycentre alone, so such an offset leaves a divergence of about that relative size."""
_COORDINATE_ROUND_OFF = 4e-15
"""The relative error that is allowed in a coordinate besides: some twenty round-offs of a double.
It matters for small cells far from the origin."""


class Parents:
    """The parents of a vector Lagrange space's cells. Construction and every method are collective.

    A parent belongs to the rank that owns its centre; its children may be anywhere. Arrays have a
    row for each owned parent, in the order of the owned cells of ``mesh``. Within a parent, nodes
    and dofs are in the order of :class:`ReferenceSplit`.

    Attributes:
        dofs: The space.
        reference: The reference parent.
        mesh: The mesh whose cells are the parents.
        dim: Its dimension.
        corners: Their coordinates, shape ``(parents, dim + 1, dim)``.
        ids: Their global dofs, shape ``(parents, dofs of a parent)``.
        children: Their global cells in the split mesh, shape ``(parents, dim + 1)``.
        node_indices_in_parent: The index in the reference parent of each Lagrange node of each
            child, shape ``(parents, dim + 1, nodes of a cell)``.
        volumes: Their volumes.
        to_reference: The Piola matrix ``|det J| J^-1`` of each, shape ``(parents, dim, dim)``.
        from_reference: Its inverse.
    """

    def __init__(self, dofs: Dofs) -> None:
        self.dofs = dofs
        self.reference = ReferenceSplit(dofs.element)
        complex = dofs.complex
        dim = complex.dim
        self.dim = dim

        # Each owned cell is sent to the owner of its centre.
        owned = slice(complex.num_cells)
        vertex_numbering = complex.numbering[0]
        centre_ids = centre_vertices(complex)
        nodes = Nodes(complex)
        is_centre = centre_ids[:, None] == vertex_numbering.ids[complex.cell_entities(0)[owned]]
        centres, cells, vertices, cell_nodes, x, first_dofs = send(
            complex.comm,
            vertex_numbering.layout.owner(centre_ids),
            nodes.vertices[is_centre],
            complex.cells.owned,
            nodes.vertices,
            nodes.of_cells,
            geometry.node_coordinates(complex.mesh, owned),
            dofs.numbering.ids[dofs.of_cells[owned, ::dim]],
        )
        # A row for each parent, with the indices of its children among the cells that arrived.
        siblings = np.argsort(centres, kind="stable").reshape(-1, dim + 1)
        num_parents = len(siblings)
        parent = np.arange(num_parents)[:, None, None]

        corners, roles = _corners_and_roles(complex, vertices[siblings], centres[siblings[:, 0]])
        parent_nodes = np.empty((num_parents, dim + 2), dtype=np.int64)
        parent_nodes[parent, roles] = cell_nodes[siblings]
        joined_vertices = corners if nodes.is_periodic else None
        self.mesh = mesh_in_place(
            complex.mesh, parent_nodes[:, :-1], nodes.x, vertices=joined_vertices
        )

        # DOLFINx has reordered the parents.
        order = input_order(self.mesh)
        siblings = siblings[order]
        roles = roles[order]
        points = np.empty((num_parents, dim + 2, dim))
        points[parent, roles] = x[siblings]
        self._set_geometry(corners=points[:, :-1], centres=points[:, -1])

        self.node_indices_in_parent = self.reference.node_indices_in_parent(roles).astype(np.int32)
        ids = np.empty((num_parents, self.reference.num_nodes, dim), dtype=np.int64)
        ids[parent, self.node_indices_in_parent] = first_dofs[siblings][..., None] + np.arange(dim)
        require(
            complex.comm,
            (ids[parent, self.node_indices_in_parent, 0] == first_dofs[siblings]).all(),
            "The cells of V disagree on the order of the nodes on their edges, as they do after "
            "DOLFINx's collapse() from degree 3 on. Pass W.sub(i) itself, or a new function space.",
        )
        self.ids: IntArray = ids.reshape(num_parents, self.reference.num_nodes * dim)
        self._dof_exchange = GhostedNumbering(dofs.numbering.layout, self.ids)
        self.children = cells[siblings]
        self._child_exchange = Halo(complex.cells, self.children.ravel())
        # It takes an array by parent and Bernstein polynomial to one by parent, child and that.
        self._by_child = parent, self.reference.moment_rows(roles)

    def pull(self, values: Array) -> Array:
        """Return each parent's part of an array on the owned or local dofs, shaped like ``ids``."""
        exchange = self._dof_exchange
        return exchange.extend(values[: exchange.layout.size]).take(exchange.indices, axis=0)

    def push(self, values: Array, places: slice | IntArray = slice(None)) -> Array:
        """Return the sum over all parents of their values, on the local dofs of the space.

        Args:
            values: A row for each parent.
            places: The dofs of the reference parent that its columns stand for; by default, all.
        """
        exchange = self._dof_exchange
        total = np.zeros(exchange.size, dtype=values.dtype)
        np.add.at(total, exchange.indices[:, places].ravel(), values.ravel())
        return self.dofs.numbering.extend(exchange.reduce(total))

    def of_children(self, values: Array) -> Array:
        """Return values on the owned cells by parent, in the shape ``(parents, dim + 1, ...)``."""
        return self._child_exchange.pull(values).reshape(*self.children.shape, *values.shape[1:])

    def to_children(self, values: Array) -> Array:
        """Return the inverse of :meth:`of_children`. One column stands for all children."""
        value_shape = values.shape[2:]
        values = np.broadcast_to(values, self.children.shape + value_shape)
        on_owned_cells = np.zeros((self.dofs.complex.num_cells, *value_shape), dtype=values.dtype)
        return self._child_exchange.push(values.reshape(-1, *value_shape), on_owned_cells)

    def moments(self, source: Array) -> ScalarArray:
        """Return a function's moments against each parent's piecewise Bernstein polynomials.

        Args:
            source: Its moments against the orthogonal polynomials, with a row for each owned cell.
        """
        moments = np.empty((len(self.ids), len(self.reference.divergence)), dtype=SCALAR)
        moments[self._by_child] = self.of_children(source) @ self.reference.bernstein.T
        return moments

    def orthogonal_moments(self, moments: Array) -> ScalarArray:
        """Return the inverse of :meth:`moments`."""
        return self.to_children(moments[self._by_child] @ np.linalg.inv(self.reference.bernstein).T)

    def orthogonal_coefficients(self, pressure: Array) -> ScalarArray:
        """Return a pressure's coefficients in each owned cell's orthogonal polynomials.

        Args:
            pressure: Its coefficients in the Bernstein polynomials, with a row for each parent.
        """
        return self.to_children(pressure[self._by_child] @ self.reference.bernstein)

    def whole(self, marked: BoolArray) -> BoolArray:
        """Return which parents consist of ``marked`` owned cells. Refuse one that does in part."""
        is_marked = self.of_children(marked)
        require(
            self.mesh.comm,
            (is_marked == is_marked[:, :1]).all(),
            "cells holds only some of the children of a split cell. Tag the mesh before it is "
            "split, and carry the tags over with transfer_meshtag.",
        )
        return np.ascontiguousarray(is_marked[:, 0])

    def _set_geometry(self, corners: FloatArray, centres: FloatArray) -> None:
        """Set the volumes and the Piola maps, and refuse centres that are no barycentres."""
        comm = self.mesh.comm
        jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        determinants = np.abs(np.linalg.det(jacobians))
        require(comm, determinants.all(), "A cell of the mesh has no volume. Repair the mesh.")
        inverses = np.linalg.inv(jacobians)
        offsets = inverses @ (corners - centres[:, None]).mean(axis=1)[..., None]
        largest_coordinates = np.abs(corners).max(axis=1)[..., None]
        round_off = _COORDINATE_ROUND_OFF * np.abs(inverses) @ largest_coordinates
        are_centred = (np.abs(offsets) <= _CENTRE_TOLERANCE + round_off).all()
        require(comm, are_centred, _NOT_SPLIT.format(", and these are split elsewhere"))
        self.corners = corners
        self.volumes = determinants / math.factorial(self.dim)
        self.to_reference = np.ascontiguousarray(inverses * determinants[:, None, None])
        self.from_reference = np.ascontiguousarray(jacobians / determinants[:, None, None])


def mapped(matrices: FloatArray, values: Array) -> Array:
    """Return each parent's dofs with its matrix applied to the vector at every node.

    Args:
        matrices: Shape ``(parents, dim, dim)``, such as ``Parents.to_reference``.
        values: Shape ``(parents, nodes * dim)``, with the components of a node together.
    """
    dim = matrices.shape[1]
    vectors = values.reshape(len(values), values.shape[1] // dim, dim)
    return (vectors @ matrices.transpose(0, 2, 1)).reshape(values.shape)


def centre_vertices(complex: CellComplex) -> IntArray:
    """Return the global vertex at the centre of each owned cell's parent. Collective.

    A centre is in ``dim + 1`` cells, and any other vertex in a multiple of ``dim``.
    """
    vertices = complex.cell_entities(0)[: complex.num_cells]
    numbering = complex.numbering[0]
    num_cells = numbering.combine(np.bincount(vertices.ravel(), minlength=numbering.size))
    is_centre = num_cells[vertices] == complex.dim + 1
    require(complex.comm, (is_centre.sum(axis=1) == 1).all(), _NOT_SPLIT.format(""))
    return numbering.ids[vertices[is_centre]]


def _corners_and_roles(
    complex: CellComplex, vertices: IntArray, centres: IntArray
) -> tuple[IntArray, IntArray]:
    """Return each parent's corners, and the role of each vertex of each child. Collective.

    Args:
        complex: The split mesh.
        vertices: The global node that stands for each, shape ``(parents, children, dim + 1)``.
        centres: Likewise the centre of each parent.

    Returns:
        The corners, as such nodes in ascending order; and in the shape of ``vertices``, each one's
        index among its parent's corners, or ``dim + 1`` for the centre.
    """
    dim = complex.dim
    num_parents = len(centres)
    outer = vertices[vertices != centres[:, None, None]].reshape(num_parents, dim * (dim + 1))
    # Each corner must be in all children but one.
    outer = np.sort(outer, axis=1).reshape(num_parents, dim + 1, dim)
    require(complex.comm, (outer == outer[..., :1]).all(), _NOT_SPLIT.format(""))
    corners = np.ascontiguousarray(outer[..., 0])
    roles = np.full(vertices.shape, dim + 1)
    for index, corner in enumerate(corners.T):
        roles[vertices == corner[:, None, None]] = index
    return corners, roles
