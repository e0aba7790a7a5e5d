"""A Darcy problem with every kind of data, for comparisons with the mixed system."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree import flux_bc
from support.domains import fixed_facets
from support.oracles import constant

BASES = {
    "local": {},
    "tree": {"basis": "tree"},
    "tree-dfs": {"basis": "tree", "search": "dfs"},
    "tree-weights": {"basis": "tree", "dofs": "weights"},
    "curl": {"basis": "curl"},
    "curl-weights": {"basis": "curl", "dofs": "weights"},
}


def resistance(msh, contrast=10.0):
    """Return a DG0 field of random blocks, the same on any partition."""
    r = fem.Function(fem.functionspace(msh, ("DG", 0)))
    values = np.where(np.random.default_rng(3).random((4, 4, 4)) < 0.5, 1, contrast)
    r.interpolate(lambda x: values[tuple(np.clip((4 * x + 1e-3).astype(int), 0, 3))])
    return r


def forms(V, r=None, tensor=None, drive=1.0):
    """Return a with a tensor coefficient, and L with a body force and pressure data."""
    msh, dim = V.mesh, V.mesh.geometry.dim
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    K = constant(msh, np.eye(dim) + 0.3 if tensor is None else tensor)
    a = (resistance(msh) if r is None else r) * ufl.inner(K * u, v) * ufl.dx
    force = ufl.as_vector([x[1], -x[0], x[0]][:dim])
    pressure = (1 - x[0] + x[1] ** 2) * ufl.FacetNormal(msh)
    return a, constant(msh, drive) * (
        ufl.inner(force, v) * ufl.dx - ufl.inner(pressure, v) * ufl.ds
    )


def balanced_data(V, condition):
    """Return flux conditions and a source that come from one polynomial field."""
    dim, x = V.mesh.geometry.dim, ufl.SpatialCoordinate(V.mesh)

    def field(x):
        return [x[0] ** 2 + x[1], x[0] * x[1], x[2 % dim]][:dim]

    bcs = [flux_bc(V, fixed_facets(V.mesh, condition), lambda x: np.array(field(x)))]
    return bcs, ufl.div(ufl.as_vector(field(x)))
