"""The thesis's Problem 4, assembled by DOLFINx on one rank and solved densely by SciPy.

Multipliers impose the interface condition and the divergence. Nothing here uses the package.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from oracles import matrix
from scipy import linalg

YOUNG, POISSON, SOLID, FLUID = 1.44e11, 0.35, 7700.0, 1000.0


def problem4(msh, fluid_cells, clamped_facets, degree, sound_speed=None):
    """Return the non-zero frequencies, and each mode's L2 norms of solid, fluid and pressure."""
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    is_fluid = np.zeros(msh.topology.index_map(dim).size_local, dtype=np.int32)
    is_fluid[fluid_cells] = 1
    cells = mesh.meshtags(msh, dim, np.arange(is_fluid.size, dtype=np.int32), is_fluid)
    sides = [np.flatnonzero(is_fluid == side).astype(np.int32) for side in (0, 1)]
    solid_facets, fluid_facets = (
        mesh.compute_incident_entities(msh.topology, side, dim, dim - 1) for side in sides
    )
    wet = np.intersect1d(solid_facets, fluid_facets)
    walls = np.intersect1d(fluid_facets, mesh.exterior_facet_indices(msh.topology))
    dx = ufl.Measure("dx", domain=msh, subdomain_data=cells)
    dS = ufl.Measure("dS", domain=msh, subdomain_data=mesh.meshtags(msh, dim - 1, wet, 1))

    # Every space lives on the whole mesh, and the dofs of the other material are dropped.
    W = fem.functionspace(msh, ("Lagrange", degree, (dim,)))
    V, Q = fem.functionspace(msh, ("RT", degree)), fem.functionspace(msh, ("DG", degree - 1))
    held = fem.locate_dofs_topological(W, dim - 1, np.asarray(clamped_facets, dtype=np.int32))
    solid = (dim * np.setdiff1d(W.dofmap.list[sides[0]], held)[:, None] + np.arange(dim)).ravel()
    fluid = np.setdiff1d(V.dofmap.list[sides[1]], fem.locate_dofs_topological(V, dim - 1, walls))
    pressures, traces = (
        Q.dofmap.list[sides[1]].ravel(),
        fem.locate_dofs_topological(V, dim - 1, wet),
    )

    def block(form, rows, columns):
        return matrix(form)[rows][:, columns].toarray().real

    w, z, u, v = (
        ufl.TrialFunction(W),
        ufl.TestFunction(W),
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
    )
    p, q, n = ufl.TrialFunction(Q), ufl.TestFunction(Q), ufl.FacetNormal(msh)
    strain = ufl.sym(ufl.grad(w))
    stress = (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(dim)) / (
        1 + POISSON
    )
    stiffness = YOUNG * block(ufl.inner(stress, ufl.grad(z)) * dx(0), solid, solid)
    solid_mass = block(ufl.inner(w, z) * dx(0), solid, solid)
    fluid_mass = block(ufl.inner(u, v) * dx(1), fluid, fluid)
    pressure_mass = block(ufl.inner(p, q) * dx(1), pressures, pressures)
    divergence = block(ufl.inner(ufl.div(u), q) * dx(1), pressures, fluid)
    interface = [
        sign * block(ufl.inner(ufl.dot(trial, n)("+"), ufl.dot(v, n)("+")) * dS(1), traces, columns)
        for sign, trial, columns in ((-1, w, solid), (1, u, fluid))
    ]

    bulk = FLUID * (sound_speed or 0) ** 2
    K = linalg.block_diag(
        stiffness, bulk * divergence.T @ np.linalg.solve(pressure_mass, divergence)
    )
    M = linalg.block_diag(SOLID * solid_mass, FLUID * fluid_mass)
    constraints = np.hstack(interface)
    if sound_speed is None:
        constraints = np.vstack([constraints, np.pad(divergence, ((0, 0), (solid.size, 0)))])
    N = linalg.null_space(constraints / np.linalg.norm(constraints, axis=1)[:, None], 1e-11)
    values, vectors = linalg.eigh(N.T @ K @ N, N.T @ M @ N)
    lowest = np.flatnonzero(values > 1e-10 * values[-1])[:12]
    values, vectors = values[lowest], N @ vectors[:, lowest]

    if sound_speed is None:
        forces = K @ vectors - M @ vectors * values
        pressure = np.linalg.lstsq(constraints.T, forces)[0][traces.size :]
    else:
        pressure = bulk * np.linalg.solve(pressure_mass, divergence @ vectors[solid.size :])
    fields = (
        (vectors[: solid.size], solid_mass),
        (vectors[solid.size :], fluid_mass),
        (pressure, pressure_mass),
    )
    return np.sqrt(values), np.sqrt([(x * (mass @ x)).sum(axis=0) for x, mass in fields])
