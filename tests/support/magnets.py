"""Spaces, materials and dense solutions for the electromagnetic tests."""

import numpy as np
import ufl
from dolfinx import fem, mesh

from support.domains import fixed_facets
from support.oracles import IS_COMPLEX, boundary_values, matrix, vector

MU0 = 4e-7 * np.pi
RATE = 1j if IS_COMPLEX else 1


def potentials(msh, degree, facets="all", field=None):
    """Return an N1curl space, and a condition on some facets or on a named choice of them."""
    N = fem.functionspace(msh, ("N1curl", degree))
    g = fem.Function(N)
    if field:
        g.interpolate(lambda x: np.array(field(x))[: msh.topology.dim])
    facets = fixed_facets(msh, facets) if isinstance(facets, str) else facets
    return N, [fem.dirichletbc(g, fem.locate_dofs_topological(N, msh.topology.dim - 1, facets))]


def curl_curl(N, reluctivity=1):
    u, v = ufl.TrialFunction(N), ufl.TestFunction(N)
    return reluctivity * ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx


def mass(N, weight=1):
    return weight * ufl.inner(ufl.TrialFunction(N), ufl.TestFunction(N)) * ufl.dx


def swirl(N, length=1.0):
    x = ufl.SpatialCoordinate(N.mesh) / length
    field = ufl.as_vector([x[1], x[0] * x[2], 1 + x[0]]) if len(x) == 3 else x[0] * x[1]
    return ufl.inner(field, ufl.curl(ufl.TestFunction(N))) * ufl.dx


def region(msh, marker, inside=1.0, outside=0.0):
    """Return a DG0 Function by the cells' midpoints, and the owned cells inside and outside."""
    dim = msh.topology.dim
    Q = fem.functionspace(msh, ("DG", 0))
    cells = np.arange(len(Q.dofmap.list), dtype=np.int32)
    msh.topology.create_connectivity(dim, dim)
    marks = marker(mesh.compute_midpoints(msh, dim, cells).T)
    values = fem.Function(Q)
    values.x.array[Q.dofmap.list[:, 0]] = np.where(marks, inside, outside)
    owned = cells[: msh.topology.index_map(dim).size_local]
    return values, owned[marks[: owned.size]], owned[~marks[: owned.size]]


def dense_range(definite, N, bcs):
    """Return an orthonormal basis of the free fields on which a form does not vanish."""
    free = ~boundary_values(N, bcs)[0]
    values, vectors = np.linalg.eigh(matrix(definite)[free][:, free].toarray().real)
    return np.eye(free.size)[:, free] @ vectors[:, values > 1e-11 * values[-1]]


def dense_solution(a, L, N, bcs, basis):
    A, u = matrix(a), boundary_values(N, bcs)[1]
    return u + basis @ np.linalg.solve(basis.T @ (A @ basis), basis.T @ (vector(L) - A @ u))


def rounded(msh, dim):
    """Map the cubes around the origin onto spheres, in the first ``dim`` coordinates."""
    x = msh.geometry.x[:, :dim]
    x *= (np.abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-300))[:, None]
    return msh
