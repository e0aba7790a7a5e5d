"""Vector Lagrange elements on the barycentric split of the reference simplex.

The *parent* has the corners 0 to ``dim``, and its centre is number ``dim + 1``. Child ``i`` lacks
corner ``i``. A node or a Bernstein polynomial is named by its multi-index on those vertices, so it
has one place here however a child's vertices are ordered. By the Piola map, the matrices hold on
every straight parent.
"""

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray, drop_round_off
from dolfinx_divfree._fem.reference.cell import reference_cell
from dolfinx_divfree._fem.reference.polynomials import orthogonal_polynomials, quadrature


class ReferenceSplit:
    """The nodes of a parent, those on its *rim* first, and the divergence of its fields.

    A dof's place is that of its node times ``dim``, plus its component.

    Attributes:
        num_nodes: The number of nodes.
        num_rim: How many of them lie on the parent's boundary.
        facet_nodes: Those on each facet, shape ``(facets, nodes of a facet)``.
        facet_weights: Each one's share in the mean over the facet.
        facet_shapes: Its barycentric coordinates in the parent.
        rim_shapes: The true barycentric coordinates of each node on the rim, in any variant.
        bernstein: By row, each Bernstein polynomial of a child in the orthogonal ones.
        divergence: From the dofs to the divergence's Bernstein moments, child by child.
        inverse: From moments that sum to zero to the inner dofs of least norm that have them.
        bubbles: Orthonormal basis of the inner dofs without divergence, by column.
    """

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        cell, degree = reference_cell(element.cell_type), element.degree
        dim = cell.vertices.shape[1]
        self._base = degree + 1
        self._nodes, self._moments = _lattice(cell.type, degree), _lattice(cell.type, degree - 1)
        roles = np.where(np.eye(dim + 1, dtype=bool), dim + 1, np.arange(dim + 1))
        # The centre is the highest digit of a code, so the rim sorts first.
        self._node_codes = np.unique(self._codes(roles, self._nodes))
        self.num_nodes = self._node_codes.size
        self.num_rim = int((self._node_codes < self._base ** (dim + 1)).sum())

        points, weights = quadrature(cell.type, 2 * degree)
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        values = (barycentric[:, None] ** self._moments).prod(axis=2)
        values /= (weights @ values) * len(self._moments) / weights.sum()  # They sum to 1.
        orthogonal = orthogonal_polynomials(cell.type, degree - 1, points)
        self.bernstein: FloatArray = np.linalg.lstsq(orthogonal, values)[0].T

        vertices = np.vstack([cell.vertices, cell.vertices.mean(axis=0)])[roles]
        inverses = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])
        slopes = element.tabulate(1, points)[1:, ..., 0]
        blocks = np.einsum("q,qm,jqn,cij->cmni", weights, values, slopes, inverses, optimize=True)
        places = self.node_places(roles)
        matrix = np.zeros((dim + 1, len(self._moments), self.num_nodes, dim))
        for child, block in enumerate(blocks):
            matrix[child][:, places[child]] = block / (dim + 1)
        self.divergence = drop_round_off(matrix.reshape(-1, self.num_nodes * dim))

        left, sizes, right = np.linalg.svd(self.divergence[:, self.num_rim * dim :])
        rank = len(left) - 1  # Scott and Vogelius; in any dimension, Guzman and Neilan.
        self.inverse: FloatArray = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T
        self.bubbles: FloatArray = right[rank:].T

        closures = np.array(element.entity_closure_dofs[-2])
        points, weights = quadrature(cell.facet_type, degree)
        means = [weights @ element.tabulate(0, x)[0, ..., 0] for x in cell.facet_points(points)]
        self.facet_nodes = np.take_along_axis(places, closures, axis=1)
        self.facet_weights = np.take_along_axis(np.array(means), closures, axis=1) / weights.sum()
        self.facet_shapes: FloatArray = self._nodes[closures] / degree
        self.rim_shapes = np.empty((self.num_rim, dim + 1))
        true = np.column_stack([1 - element.points.sum(axis=1), element.points])
        self.rim_shapes[self.facet_nodes] = np.where(self._nodes, true, 0)[closures]

    def node_places(self, roles: IntArray) -> IntArray:
        """Return the place of each node of children whose vertices have these numbers."""
        return np.searchsorted(self._node_codes, self._codes(roles, self._nodes))

    def moment_places(self, roles: IntArray) -> IntArray:
        """Return the row of :attr:`divergence` for each Bernstein moment of some children."""
        size = roles.shape[-1]
        child = size * (size + 1) // 2 - roles.sum(axis=-1, keepdims=True)
        # Here the centre takes the place of the corner that a child lacks.
        codes = self._codes(np.where(roles == size, child, roles), self._moments)
        own = self._codes(np.arange(size), self._moments)
        order = np.argsort(own)
        return child * own.size + order[np.searchsorted(own, codes, sorter=order)]

    def _codes(self, roles: IntArray, indices: IntArray) -> IntArray:
        return self._base ** roles.astype(np.int64) @ indices.T


def _lattice(cell: basix.CellType, degree: int) -> IntArray:
    """Return the multi-indices of a Lagrange element's nodes, in Basix's order."""
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    return np.rint(degree * np.column_stack([1 - points.sum(axis=1), points])).astype(np.int64)
