"""Open tanks by the added-mass form, with a Lagrange pressure that is zero on the surface."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse import linalg

from support.oracles import matrix
from support.problem4 import elasticity, sides_and_measures


def added_mass_frequencies(msh, fluid_cells, clamped, surface, degree, count, **materials):
    """Return the lowest frequencies, on one rank."""
    dim, n = msh.topology.dim, ufl.FacetNormal(msh)
    sides, _, dx, dS = sides_and_measures(msh, fluid_cells)
    W, solid, stiffness, mass = elasticity(msh, sides[0], clamped, degree, dx(0), materials)
    Q = fem.functionspace(msh, ("Lagrange", degree + 1))
    wet = np.setdiff1d(Q.dofmap.list[sides[1]], fem.locate_dofs_topological(Q, dim - 1, surface))
    p, q, w = ufl.TrialFunction(Q), ufl.TestFunction(Q), ufl.TrialFunction(W)
    laplacian = matrix(ufl.inner(ufl.grad(p), ufl.grad(q)) / materials["fluid_density"] * dx(1))
    is_fluid = fem.Function(fem.functionspace(msh, ("DG", 0)))
    is_fluid.x.array[sides[1]] = 1
    coupling = matrix(ufl.inner(ufl.dot(w("+"), ufl.jump(is_fluid, n)), q("+")) * dS(1))
    coupling, factors = (
        coupling[wet][:, solid].real,
        linalg.splu(laplacian[wet][:, wet].real.tocsc().copy()),
    )
    total = linalg.LinearOperator(
        mass.shape, lambda x: mass @ x + coupling.T @ factors.solve(coupling @ x), dtype=float
    )
    values = linalg.eigsh(total, count, stiffness.tocsc(), v0=np.cos(np.arange(solid.size)))[0]
    return values[::-1] ** -0.5


def on_top(msh, fluid_cells, height):
    """Return the fluid's facets at a height, along the last axis."""
    dim = msh.topology.dim
    top = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.isclose(x[dim - 1], height))
    return np.intersect1d(
        top, mesh.compute_incident_entities(msh.topology, fluid_cells, dim, dim - 1)
    )
