"""Moments and weights are what the papers define, and make the derivatives incidence matrices.

The expected moments and weights are integrated here on the physical cells, in vector calculus. The
package computes them on the reference cell, from differential forms.
"""

from math import comb, factorial, perm, prod

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from support.domains import COMM, box
from support.oracles import assert_close, function, gathered

from dolfinx_divfree import DofMapping

FAMILIES = ["Lagrange", "N1curl", "RT", "DG"]
every_kind = pytest.mark.parametrize("kind", ["moments", "weights"])
every_dimension = pytest.mark.parametrize("dim", [2, 3])


def quadrature(corners):
    """Return barycentric points, and weights that sum to the simplex's measure."""
    dim = len(corners) - 1
    tangents = corners[1:] - corners[0]
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    cell = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
    points, weights = basix.make_quadrature(cell, 8)
    measure = np.sqrt(np.linalg.det(tangents @ tangents.T))
    return np.column_stack([1 - points.sum(axis=1), points]), weights * measure


def unit_direction(family, corners, dim):
    """Return the unit tangent of an edge for N1curl, or the unit normal of a facet for RT."""
    tangents = corners[1:] - corners[0]
    if family == "N1curl":
        direction = tangents[0]
    else:
        direction = np.cross(tangents[0], tangents[1] if dim == 3 else [0, 0, 1])
    return direction / np.linalg.norm(direction)


def weight_by_quadrature(family, r, dof, corners, evaluate, dim):
    """Integrate a field over a weight's small simplex, in physical coordinates.

    Args:
        family: The family of the field's element.
        r: One less than the degree of the trimmed polynomials.
        dof: What ``DofMapping.describe`` returns.
        corners: The coordinates of the vertices of the dof's entity, in its order.
        evaluate: Gives the field at physical points, padded to three components.
        dim: The dimension of the mesh.
    """
    small_simplex = (np.array(dof.multi_index) @ corners + corners[list(dof.direction)]) / (r + 1)
    barycentric, weights = quadrature(small_simplex)
    values = evaluate(barycentric @ small_simplex)
    if family in ("Lagrange", "DG"):
        return weights @ values[:, 0]
    return weights @ (values @ unit_direction(family, small_simplex, dim))


def moment_by_quadrature(family, r, dof, corners, evaluate, dim):
    """Integrate a field against a Bernstein polynomial, with the arguments of the weights."""
    index = np.array(dof.multi_index)
    barycentric, weights = quadrature(corners)
    values = evaluate(barycentric @ corners)
    multinomial = factorial(index.sum()) / prod(map(factorial, index))
    bernstein = multinomial * (barycentric**index).prod(axis=1)
    if family in ("Lagrange", "DG"):
        scale = comb(r, dof.dim) / weights.sum() if family == "Lagrange" else 1
        return scale * (weights * bernstein) @ values[:, 0]

    # These are the gradients of the barycentric coordinates that the moment holds.
    gradients = np.linalg.pinv(corners[1:] - corners[0]).T[np.array(dof.direction, dtype=int) - 1]
    if not dof.direction:
        direction = unit_direction(family, corners, dim)
    elif family == "RT":
        direction = gradients[0]
    elif dof.dim == 2:
        normal = unit_direction("RT", corners, 3) if dim == 3 else [0, 0, 1]
        direction = np.cross(normal, gradients[0])
    else:
        direction = np.cross(*gradients)
    return perm(r, len(dof.direction)) * (weights * bernstein) @ values @ direction


@every_kind
@every_dimension
@pytest.mark.parametrize("degree", [1 + COMM.size % 2, 4])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.in_turn
def test_mapped_dofs_equal_quadrature_on_physical_cells(family, degree, dim, kind):
    msh = box(dim, 2, ghost=degree < 4, ranks="scatter")
    V = fem.functionspace(msh, (family, degree - 1 if family == "DG" else degree))
    mapping = DofMapping(V, kind)
    forward = gathered(mapping.matrix)
    values = np.random.default_rng(0).random(V.dofmap.index_map.size_global)
    u = function(V, values)
    mapped = function(V, forward @ values).x.array
    assert_close(gathered(mapping.inverse) @ forward, sparse.eye_array(values.size).tocsr(), 1e-11)

    msh.topology.create_connectivity(0, dim)
    vertices = np.arange(msh.topology.connectivity(0, dim).num_nodes, dtype=np.int32)
    x = msh.geometry.x[mesh.entities_to_geometry(msh, 0, vertices)[:, 0]]
    by_quadrature = moment_by_quadrature if kind == "moments" else weight_by_quadrature
    for cell, local in enumerate(V.dofmap.list[:3]):

        def evaluate(points, cell=cell):
            cells = np.full(len(points), cell, dtype=np.int32)
            values = u.eval(points, cells).reshape(len(points), -1)
            return np.pad(values, ((0, 0), (0, 3 - values.shape[1])))

        described = [mapping.describe(index) for index in local]
        assert len(set(described)) == len(local)
        expected = [
            by_quadrature(family, degree - 1, dof, x[list(dof.vertices)], evaluate, dim)
            for dof in described
        ]
        assert_close(mapped[local], np.array(expected), 1e-11)


def mapped_derivative(msh, source, target, derivative, kind):
    """Return a derivative between moments or weights, built with DOLFINx's own interpolation."""
    U, V = fem.functionspace(msh, source), fem.functionspace(msh, target)
    u, v = fem.Function(U), fem.Function(V)
    expression = fem.Expression(derivative(u), V.element.interpolation_points)
    columns = []
    for cardinal in gathered(DofMapping(U, kind).inverse).T.toarray():
        u.x.array[:] = function(U, cardinal).x.array
        v.interpolate(expression)
        columns.append(v.x.array[: V.dofmap.index_map.size_local].copy())
    derivatives = np.vstack(COMM.allgather(np.array(columns).T))
    mapped = gathered(DofMapping(V, kind).matrix) @ derivatives
    assert np.abs(mapped - mapped.round()).max() < 1e-10
    assert np.abs(mapped.round()).max() == 1
    return mapped.real.round()


@every_kind
@every_dimension
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_gradient_is_an_incidence_matrix(degree, dim, kind):
    G = mapped_derivative(box(dim, 1), ("Lagrange", degree), ("N1curl", degree), ufl.grad, kind)
    assert ((G == 1).sum(axis=1) == 1).all()
    assert ((G == -1).sum(axis=1) == 1).all()


@every_dimension
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_divergence_in_moments_is_an_incidence_matrix(degree, dim):
    D = mapped_derivative(box(dim, 1), ("RT", degree), ("DG", degree - 1), ufl.div, "moments")
    # The outside of the mesh is one more node of the graph.
    D = np.vstack([D, -D.sum(axis=0)])
    assert ((D == 1).sum(axis=0) == 1).all()
    assert ((D == -1).sum(axis=0) == 1).all()


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_curl_in_moments_has_entries_of_one(degree):
    C = mapped_derivative(box(3, 1), ("N1curl", degree), ("RT", degree), ufl.curl, "moments")
    assert set(np.unique(C)) == {-1, 0, 1}
