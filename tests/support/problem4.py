"""The thesis's Problem 4, assembled by DOLFINx on one rank and solved densely by SciPy.

Multipliers impose the interface condition and the divergence. The package has no part in that.
"""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from dolfinx_divfree import vibration_modes
from support.domains import COMM, voxels
from support.oracles import matrix, norm, vector

STEEL_AND_WATER = {"young": 1.44e11, "poisson": 0.35, "solid_density": 7700.0, "fluid_density": 1e3}


def picture(*rows):
    """Return which voxels exist and which are fluid, from rows of '#', '~' and ' '."""
    letters = np.array([list(row) for row in rows]).T[:, ::-1]
    return letters != " ", letters == "~"


def voxel_body(filled, fluid, clamped, **options):
    """Return a mesh, its fluid cells, and the solid's facets at the bottom if it is clamped."""
    msh = voxels(filled, **options)
    dim = msh.topology.dim
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    voxel = (mesh.compute_midpoints(msh, dim, cells)[:, :dim] * filled.shape).astype(int)
    wet = fluid[tuple(voxel.T)]
    bottom = mesh.locate_entities_boundary(msh, dim - 1, lambda x: clamped & (x[1] < 1e-9))
    under_solid = mesh.compute_incident_entities(msh.topology, cells[~wet], dim, dim - 1)
    return msh, cells[wet], np.intersect1d(bottom, under_solid)


def sides_and_measures(msh, fluid_cells):
    """Return the cells of solid and fluid, the facets between, and dx and dS by those."""
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    is_fluid = np.zeros(msh.topology.index_map(dim).size_local, dtype=np.int32)
    is_fluid[fluid_cells] = 1
    cells = mesh.meshtags(msh, dim, np.arange(is_fluid.size, dtype=np.int32), is_fluid)
    sides = [np.flatnonzero(is_fluid == side).astype(np.int32) for side in (0, 1)]
    wet = np.intersect1d(
        *(mesh.compute_incident_entities(msh.topology, side, dim, dim - 1) for side in sides)
    )
    dx = ufl.Measure("dx", domain=msh, subdomain_data=cells)
    return (
        sides,
        wet,
        dx,
        ufl.Measure("dS", domain=msh, subdomain_data=mesh.meshtags(msh, dim - 1, wet, 1)),
    )


def elasticity(msh, cells, clamped_facets, degree, dx, materials):
    """Return the displacements on the whole mesh, the solid's free dofs, and its two matrices."""
    dim, poisson = msh.topology.dim, materials["poisson"]
    W = fem.functionspace(msh, ("Lagrange", degree, (dim,)))
    held = fem.locate_dofs_topological(W, dim - 1, np.asarray(clamped_facets, dtype=np.int32))
    solid = (dim * np.setdiff1d(W.dofmap.list[cells], held)[:, None] + np.arange(dim)).ravel()
    w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
    stress = ufl.sym(ufl.grad(w)) + poisson / (1 - 2 * poisson) * ufl.div(w) * ufl.Identity(dim)
    forms = (
        materials["young"] / (1 + poisson) * ufl.inner(stress, ufl.grad(z)),
        materials["solid_density"] * ufl.inner(w, z),
    )
    return W, solid, *(matrix(form * dx)[solid][:, solid].real.copy() for form in forms)


def _system(
    msh,
    fluid_cells,
    clamped_facets,
    degree,
    sound_speed=None,
    free_surface=None,
    gravity=0.0,
    fluid_degree=None,
    **materials,
):
    """Return the dense matrices, on the solid's free dofs and then the fluid's."""
    dim, materials = msh.topology.dim, STEEL_AND_WATER | materials
    sides, wet, dx, dS = sides_and_measures(msh, fluid_cells)
    surface = [] if free_surface is None else free_surface
    walls = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), surface).astype(np.int32)

    # Every space lives on the whole mesh, and the dofs of the other material are dropped.
    W, solid, stiffness, inertia = elasticity(
        msh, sides[0], clamped_facets, degree, dx(0), materials
    )
    order = fluid_degree or degree
    V, Q = fem.functionspace(msh, ("RT", order)), fem.functionspace(msh, ("DG", order - 1))
    fluid = np.setdiff1d(V.dofmap.list[sides[1]], fem.locate_dofs_topological(V, dim - 1, walls))
    pressures, traces = (
        Q.dofmap.list[sides[1]].ravel(),
        fem.locate_dofs_topological(V, dim - 1, wet),
    )

    def block(form, rows, columns):
        return matrix(form)[rows][:, columns].toarray().real

    w, z, u, v, p, q = (
        kind(S) for S in (W, V, Q) for kind in (ufl.TrialFunction, ufl.TestFunction)
    )
    n, density = ufl.FacetNormal(msh), materials["fluid_density"]
    solid_mass = block(ufl.inner(w, z) * dx(0), solid, solid)
    fluid_mass = block(ufl.inner(u, v) * dx(1), fluid, fluid)
    pressure_mass = block(ufl.inner(p, q) * dx(1), pressures, pressures)
    divergence = block(ufl.inner(ufl.div(u), q) * dx(1), pressures, fluid)
    interface = [
        sign * block(ufl.inner(ufl.dot(trial, n)("+"), ufl.dot(v, n)("+")) * dS(1), traces, columns)
        for sign, trial, columns in ((-1, w, solid), (1, u, fluid))
    ]

    weighted = block(ufl.inner(p, q) / density * dx(1), pressures, pressures)
    compression = (sound_speed or 0) ** 2 * np.linalg.solve(weighted, divergence)
    surface = block(density * ufl.inner(ufl.dot(u, n), ufl.dot(v, n)) * ufl.ds, fluid, fluid)
    K = linalg.block_diag(stiffness.toarray(), divergence.T @ compression + gravity * surface)
    M = linalg.block_diag(inertia.toarray(), block(density * ufl.inner(u, v) * dx(1), fluid, fluid))
    constraints = np.hstack(interface)
    if sound_speed is None:
        constraints = np.vstack([constraints, np.pad(divergence, ((0, 0), (solid.size, 0)))])
    constraints /= (sizes := np.linalg.norm(constraints, axis=1)[:, None])
    weights = materials["solid_density"], density
    pushes = [
        np.concatenate(
            [
                vector(weight * ufl.conj(test[axis]) * dx(side)).real[dofs]
                for side, (weight, test, dofs) in enumerate(
                    zip(weights, (z, v), (solid, fluid), strict=True)
                )
            ]
        )
        for axis in range(dim)
    ]
    whole = fem.assemble_scalar(fem.form(weights[0] * dx(0) + weights[1] * dx(1))).real

    def fields(vectors, values):
        if sound_speed is None:
            forces = K @ vectors - M @ vectors * values
            pressure = (np.linalg.lstsq(constraints.T, forces)[0] / sizes)[traces.size :]
        else:
            pressure = compression @ vectors[solid.size :]
        parts = vectors[: solid.size], vectors[solid.size :], pressure
        return zip(parts, (solid_mass, fluid_mass, pressure_mass), strict=True)

    return SimpleNamespace(
        K=K, M=M, constraints=constraints, pushes=np.array(pushes), whole=whole, fields=fields
    )


def all_modes(*body, **keywords):
    """Return the system, and every non-zero frequency with its vector of unit mass by column."""
    system = _system(*body, **keywords)
    N = linalg.null_space(system.constraints, 1e-11)
    values, vectors = linalg.eigh(N.T @ system.K @ N, N.T @ system.M @ N)
    moving = values > 1e-10 * values[-1]
    system.at_rest = N @ vectors[:, ~moving]
    return system, np.sqrt(values[moving]), N @ vectors[:, moving]


def problem4(*body, **keywords):
    """Return the lowest frequencies, and each mode's L2 norms of solid, fluid and pressure."""
    system, frequencies, vectors = all_modes(*body, **keywords)
    fields = system.fields(vectors[:, :12], frequencies[:12] ** 2)
    return frequencies[:12], np.sqrt([(x * (mass @ x)).sum(axis=0) for x, mass in fields])


def harmonic_shear(frequencies, *body, **keywords):
    """Return the force that shakes an open tank along x at unit acceleration, by a direct solve."""
    system, shears = _system(*body, **keywords), []
    B, push = sparse.csr_array(system.constraints), system.pushes[0]
    for omega in frequencies:
        A = sparse.csr_array(system.K / omega**2 - system.M)
        factors = splu(sparse.block_array([[A, B.T], [B, None]], format="csc"))
        shears.append(
            system.whole + push @ factors.solve(np.pad(push, (0, B.shape[0])))[: push.size]
        )
    return np.array(shears)


def assert_equals_problem4(arguments, basis="local", petsc_options=None, **options):
    """Compare five modes. ``arguments`` gives the body and keywords, for the mesh's options."""
    body, keywords = arguments(**options)
    modes = vibration_modes(*body, count=5, basis=basis, petsc_options=petsc_options, **keywords)
    reference = None
    if COMM.rank == 0:
        body, keywords = arguments(comm=MPI.COMM_SELF)
        reference = problem4(*body, **keywords)
    frequencies, norms = COMM.bcast(reference)
    assert modes.frequencies == pytest.approx(frequencies[:5], rel=1e-8)
    for fields, expected in zip((modes.solid, modes.fluid, modes.pressure), norms, strict=True):
        found = [norm(field, field.function_space.mesh) for field in fields]
        assert found == pytest.approx(expected[:5], rel=1e-6)
