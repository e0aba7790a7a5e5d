"""Grids like those of reservoir models, with walls on four sides."""

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_divfree import DivFreeSpace, flux_bc
from support.domains import COMM, boundary_facets
from support.oracles import constant


def layers(shape, simplex, aspect=1, dip=0, uneven=0, grading=1, sigma=0, kv=1, degree=1):
    """Return a, L and the space for a flow along x through boxes of unit width.

    The layers rise by ``dip`` per unit of x, and their thickness varies by the fraction ``uneven``.
    ``grading`` is the ratio of the largest to the smallest interval on each axis. Each cell has a
    permeability ``diag(1, 1, kv)`` times a log-normal factor of deviation ``sigma``.
    """
    kind = mesh.CellType.tetrahedron if simplex else mesh.CellType.hexahedron
    msh = mesh.create_box(COMM, [[0, 0, 0], shape], shape, kind)
    V, Q = fem.functionspace(msh, ("RT", degree)), fem.functionspace(msh, ("DG", 0))
    rng, r = np.random.default_rng(0), fem.Function(Q)
    factors = np.exp(sigma * rng.standard_normal(4 * np.array(shape)))
    r.interpolate(lambda x: factors[tuple((4 * x + 0.01).astype(int))])
    ends = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0] % shape[0], 0))
    inlet = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], 0))

    i, j, k = np.rint(msh.geometry.x).astype(int).T
    steps = [np.geomspace(1, 1 / grading, n) for n in shape]
    x, y = (np.r_[0, np.cumsum(step)] for step in steps[:2])
    waves = np.sin(
        rng.uniform(0.1, 0.5, shape[2]) * x[:, None, None]
        + rng.uniform(-0.5, 0.5, shape[2]) * y[:, None]
        + rng.uniform(0, 7, shape[2])
    )
    thickness = steps[2] * (1 + uneven * waves) * (1 + uneven * rng.uniform(-1, 1, shape[2]))
    z = np.pad(thickness.cumsum(axis=2), ((0, 0), (0, 0), (1, 0))) / aspect
    msh.geometry.x[:] = np.column_stack([x[i], y[j], z[i, j, k] + dip * x[i]])

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = r * ufl.inner(constant(msh, np.diag([1, 1, 1 / kv])) * u, v) * ufl.dx
    ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 2, inlet, 1))
    L = -ufl.inner(ufl.FacetNormal(msh), v) * ds(1)
    return a, L, DivFreeSpace(V, [flux_bc(V, np.setdiff1d(boundary_facets(msh), ends))])
