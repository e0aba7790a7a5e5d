"""The divergence of vector Lagrange elements on the barycentric split of the reference simplex.

The split (also called the Alfeld split) joins the centre of a simplex, the *parent*, to its
corners, which gives ``dim + 1`` *children*. Continuous velocities of degree ``k`` on it, with
discontinuous pressures of degree ``k - 1``, are the Scott-Vogelius pair.

The velocities that vanish on the parent's boundary can have any divergence of zero mean: see Guzmán
and Neilan, *Inf-sup stable finite elements on barycentric refinements producing divergence-free
approximations in arbitrary dimensions*. So only a parent's net flux couples it to its neighbours.
This module gives the divergence of one parent, and its right inverse and null space on the interior
dofs. By the Piola map, those matrices hold on every straight parent.

The parent's corners have the numbers 0 to ``dim``, and its centre has ``dim + 1``. Child ``i``
lacks corner ``i``. A node or a Bernstein polynomial is named by its multi-index on those
``dim + 2`` vertices, so it has one index here however a child's vertices are ordered.
"""

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray, IntArray, drop_round_off
from dolfinx_divfree._fem.reference.cell import reference_cell
from dolfinx_divfree._fem.reference.polynomials import (
    barycentric_coordinates,
    orthogonal_polynomials,
    quadrature,
)


class ReferenceSplit:
    """The Lagrange nodes of a parent, and the divergence of its vector fields.

    The nodes on the parent's boundary come first, and the interior ones after them. Component ``i``
    at node ``n`` is dof ``n * dim + i``. A divergence is held as its integrals, or *moments*,
    against the Bernstein polynomials of each child.

    Attributes:
        num_nodes: The number of nodes.
        num_boundary_nodes: The number of nodes on the parent's boundary.
        facet_nodes: The nodes on each facet, with shape ``(facets, nodes of a facet)``.
        facet_weights: The mean over the facet of each of those nodes' basis functions.
        facet_barycentric: The barycentric coordinates in the parent that those nodes would have if
            they were equispaced, with shape ``(facets, nodes of a facet, dim + 1)``.
        boundary_barycentric: The true barycentric coordinates of each node on the parent's
            boundary, for the element's own variant of nodes.
        bernstein: By row, each Bernstein polynomial of a child in the orthogonal polynomials.
        divergence: The matrix from the dofs to the moments of the divergence, child by child.
        inverse: The matrix from moments that sum to zero to the interior dofs of least norm that
            have them.
        bubbles: An orthonormal basis, by column, of the interior dofs without divergence.
    """

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        """Take the scalar Lagrange element of one component, on a triangle or a tetrahedron."""
        self._cell = reference_cell(element.cell_type)
        dim = self._cell.vertices.shape[1]
        centre = dim + 1
        self._base = element.degree + 1
        self._node_indices = _lattice(element.cell_type, element.degree)
        self._moment_indices = _lattice(element.cell_type, element.degree - 1)

        children = np.where(np.eye(dim + 1, dtype=bool), centre, np.arange(dim + 1))
        # The centre is the highest digit of a code, so the nodes on the boundary sort first.
        self._node_codes = np.unique(self._encode(children, self._node_indices))
        self.num_nodes = self._node_codes.size
        self.num_boundary_nodes = int((self._node_codes < self._base**centre).sum())

        points, weights = quadrature(element.cell_type, 2 * element.degree)
        bernstein_values = self._bernstein_values(points, weights)
        orthogonal_values = orthogonal_polynomials(element.cell_type, element.degree - 1, points)
        self.bernstein: FloatArray = np.linalg.lstsq(orthogonal_values, bernstein_values)[0].T
        gradients = element.tabulate(1, points)[1:, ..., 0]
        self.divergence = self._divergence_matrix(children, weights, bernstein_values, gradients)

        interior_block = self.divergence[:, self.num_boundary_nodes * dim :]
        left, singular_values, right = np.linalg.svd(interior_block)
        rank = len(left) - 1  # The range lacks the constants alone, so no tolerance is needed.
        self.inverse: FloatArray = (right[:rank].T / singular_values[:rank]) @ left[:, :rank].T
        self.bubbles: FloatArray = right[rank:].T

        self._describe_facets(element, children)

    def node_indices_in_parent(self, children: IntArray) -> IntArray:
        """Return the index in the parent of each node of some children, in Basix's order.

        Args:
            children: The number in the parent, from 0 to ``dim + 1``, of each vertex of each child.
                The shape is ``(..., dim + 1)``.
        """
        return np.searchsorted(self._node_codes, self._encode(children, self._node_indices))

    def moment_rows(self, children: IntArray) -> IntArray:
        """Return the row of :attr:`divergence` for each Bernstein moment of some children.

        Args:
            children: The number in the parent, from 0 to ``dim + 1``, of each vertex of each child.
                The shape is ``(..., dim + 1)``.
        """
        centre = children.shape[-1]
        sum_of_all_numbers = centre * (centre + 1) // 2
        missing_corner = sum_of_all_numbers - children.sum(axis=-1, keepdims=True)
        # In the rows of a child, the centre takes the position of the corner that the child lacks.
        positions = np.where(children == centre, missing_corner, children)
        codes = self._encode(positions, self._moment_indices)
        row_codes = self._encode(np.arange(centre), self._moment_indices)
        order = np.argsort(row_codes)
        rows_in_child = order[np.searchsorted(row_codes, codes, sorter=order)]
        return missing_corner * row_codes.size + rows_in_child

    def _encode(self, vertices: IntArray, multi_indices: IntArray) -> IntArray:
        """Return each multi-index as an integer whose digit ``v`` is its entry at vertex ``v``."""
        return self._base ** vertices.astype(np.int64) @ multi_indices.T

    def _bernstein_values(self, points: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the pressure's Bernstein polynomials at the points of a rule, by column."""
        barycentric = barycentric_coordinates(points)
        values = (barycentric[:, None] ** self._moment_indices).prod(axis=2)
        # Bernstein polynomials sum to 1 and all have the same integral, which fixes their scale.
        values /= (weights @ values) * len(self._moment_indices) / weights.sum()
        return values

    def _divergence_matrix(
        self, children: IntArray, weights: FloatArray, bernstein: FloatArray, gradients: FloatArray
    ) -> FloatArray:
        """Return the moments of the divergence of each dof, child by child.

        Args:
            children: The vertices of each child.
            weights: The weights of a quadrature rule on the reference simplex.
            bernstein: The Bernstein polynomials at its points: shape ``(points, moments)``.
            gradients: The gradients of the scalar basis functions: shape ``(dim, points, nodes)``.
        """
        corners = self._cell.vertices
        num_children, dim = corners.shape
        vertices = np.vstack([corners, corners.mean(axis=0)])[children]
        inverse_jacobians = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])
        blocks = np.einsum(
            "q,qm,jqn,cij->cmni", weights, bernstein, gradients, inverse_jacobians, optimize=True
        )
        child_nodes = self.node_indices_in_parent(children)
        matrix = np.zeros((num_children, len(self._moment_indices), self.num_nodes, dim))
        for child, block in enumerate(blocks):
            # The children share the parent's volume equally.
            matrix[child][:, child_nodes[child]] = block / num_children
        return drop_round_off(matrix.reshape(-1, self.num_nodes * dim))

    def _describe_facets(
        self, element: basix.finite_element.FiniteElement, children: IntArray
    ) -> None:
        """Set the attributes on the parent's boundary, whose facet ``i`` is that of child ``i``."""
        closures = np.array(element.entity_closure_dofs[-2])
        self.facet_nodes = np.take_along_axis(
            self.node_indices_in_parent(children), closures, axis=1
        )

        points, weights = quadrature(self._cell.facet_type, element.degree)
        integrals = [
            weights @ element.tabulate(0, on_facet)[0, ..., 0]
            for on_facet in self._cell.facet_points(points)
        ]
        integrals_on_closures = np.take_along_axis(np.array(integrals), closures, axis=1)
        self.facet_weights = integrals_on_closures / weights.sum()

        self.facet_barycentric: FloatArray = self._node_indices[closures] / element.degree
        # A coordinate that vanishes on the lattice is made exactly zero.
        true_coordinates = np.where(self._node_indices, barycentric_coordinates(element.points), 0)
        self.boundary_barycentric = np.empty((self.num_boundary_nodes, len(children)))
        self.boundary_barycentric[self.facet_nodes] = true_coordinates[closures]


def _lattice(cell: basix.CellType, degree: int) -> IntArray:
    """Return the multi-indices of a Lagrange element's nodes, by row and in Basix's order."""
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    return np.rint(degree * barycentric_coordinates(points)).astype(np.int64)
