"""Run under mpirun: prints what some tasks give, and their largest collectives, for some sizes."""

import json
import sys

from mpi4py import MPI

import conftest  # noqa: F401  It sets the compiler's options, so the tests' forms serve here.
import numpy as np
import ufl
from common.traffic import Traffic
from dolfinx import fem, mesh
from support.darcy import forms
from support.domains import COMM, boundary_facets, voxels
from support.magnets import curl_curl, mass, potentials, region
from support.oracles import constant, norm

from dolfinx_divfree import (
    CotreeGauge,
    DivFreeSpace,
    LinearProblem,
    barycentric_refine,
    betti_numbers,
    darcy_permeability,
    flux_bc,
    periodic_mesh,
)

ITERATE = {"method": "iterative", "rtol": 1e-8}


def sponge(n):
    """Return a mask with cavities in one half, and handles in the other."""
    odd = (np.indices((2 * n + 1,) * 3) % 2).sum(axis=0)
    return odd < np.where(np.arange(2 * n + 1) <= n, 3, 2)


def bases(n):
    msh = voxels(sponge(n))
    V, found = fem.functionspace(msh, ("RT", 1)), list(betti_numbers(msh))
    for basis, walls in (("local", 1), ("local", 0), ("curl", 0), ("tree", 0)):
        V0 = DivFreeSpace(V, [flux_bc(V, boundary_facets(msh))] * walls, basis=basis)
        c = V0.matrix.createVecRight()
        c.setRandom()
        assert (V0.coefficients(V0.expand(c)) - c).norm() < 1e-9 * c.norm()
        found += [V0.dim, V0.generators.size]
    return found


def darcy_flow_across_seams(n):
    msh = periodic_mesh(mesh.create_unit_cube(COMM, *[2 * n] * 3), np.eye(3)[:2])
    V = fem.functionspace(msh, ("RT", 1))
    return [norm(LinearProblem(*forms(V), DivFreeSpace(V), **ITERATE).solve(), msh)]


def stokes_flow_on_curved_slip_walls_and_rough_ones(n):
    parents = mesh.create_unit_square(COMM, 8 * n, 2 * n)
    x, y, _ = parents.geometry.x.T
    y[:] = y * (1 + 0.2 * np.sin(3 * x)) + 1e-3 * x**2
    msh = barycentric_refine(parents)[0]
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    top = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 0.99 + 0.2 * np.sin(3 * x[0]))
    bottom = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] < 0.01)
    held = fem.locate_dofs_topological(V.sub(1), 1, bottom)
    V0 = DivFreeSpace(V, [flux_bc(V, top), fem.dirichletbc(constant(msh, 0.0), held, V.sub(1))])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
    L = ufl.inner(ufl.SpatialCoordinate(msh)[1], v[0]) * ufl.dx
    methods = {"method": "direct"}, ITERATE
    return [norm(LinearProblem(a, L, V0, **each).solve(), msh) for each in methods]


def eddy_currents(n):
    msh = mesh.create_unit_cube(COMM, *[2 * n] * 3)
    N, bcs = potentials(msh, 1)
    sigma, _, air = region(msh, lambda x: abs(x - 0.5).max(axis=0) < 0.3)
    L = ufl.inner(sigma * ufl.SpatialCoordinate(msh)[0], ufl.TestFunction(N)[1]) * ufl.dx
    gauge = CotreeGauge(N, bcs, cells=air)
    A = LinearProblem(curl_curl(N) + mass(N, sigma), L, gauge, **ITERATE).solve()
    return [norm(ufl.curl(A), msh)]


def scan(n):
    result = darcy_permeability(sponge(n), axes=[0])
    return [result.tensor[0, 0], norm(result.flux(0), result.mesh)]


if __name__ == "__main__":
    tasks = bases, darcy_flow_across_seams, stokes_flow_on_curved_slip_walls_and_rough_ones
    printed = {}
    for task in (*tasks, eddy_currents, scan):
        for size in sys.argv[1:]:
            with Traffic() as traffic:
                results = task(int(size))
            largest = COMM.allreduce(traffic.largest, lambda first, second: first | second)
            printed.setdefault(task.__name__, []).append([results, largest])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(printed))
