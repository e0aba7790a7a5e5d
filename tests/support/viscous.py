"""Viscous forms on any of the spaces, and meshes for them that need no mesher."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers.grids import grid_mesh

from dolfinx_divfree import barycentric_refine, transfer_meshtag
from support.domains import boundary_facets
from support.oracles import integral


def viscous_form(V, viscosity=1.0, symmetric=False):
    """Return the form, with an interior penalty on H(div) that also holds on the boundary."""
    msh, degree = V.mesh, V.ufl_element().degree
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    rate = (lambda w: ufl.sym(ufl.grad(w))) if symmetric else ufl.grad
    a = viscosity * ufl.inner(rate(u), rate(v)) * ufl.dx
    if V.dofmap.bs > 1:
        return a
    if msh.ufl_cell().is_simplex:
        penalty = 3 * degree * (degree + 1) * ufl.FacetArea(msh) / ufl.CellVolume(msh)
    else:
        penalty = (1 if degree == 1 else 6 * degree**2) / ufl.MinCellEdgeLength(msh)

    def terms(jump, mean):
        jumps = [jump(ufl.as_tensor([part * n for part in w])) for w in (u, v)]
        total = mean(viscosity * penalty) * ufl.inner(*jumps)
        if degree == 1 and not msh.ufl_cell().is_simplex:
            return total
        total -= ufl.inner(mean(viscosity * rate(u)), jumps[1])
        return total - ufl.inner(jumps[0], mean(viscosity * rate(v)))

    a += terms(lambda w: 2 * ufl.avg(w), ufl.avg) * ufl.dS
    return a + terms(lambda w: w, lambda w: w) * ufl.ds


def energy_error(a, u, exact):
    """Return the relative distance in the energy norm."""
    error = exact.copy()
    error.x.array[:] -= u.x.array
    energies = [abs(integral(ufl.action(ufl.action(a, w), w))) for w in (error, exact)]
    return np.sqrt(energies[0] / energies[1])


def geometry(name, n):
    """Return a simplex mesh with about ``n`` intervals across, and its length on the last axis."""
    line = np.linspace(0, 1, n + 1)
    if name == "pipe":
        msh = grid_mesh([2 * line - 1] * 2 + [np.linspace(0, 40, 10 * n + 1)])
        x = msh.geometry.x
        x[:, :2] *= np.sqrt(1 - 0.4 * x[:, 1::-1] ** 2)
        return msh
    if name == "pores":
        return grid_mesh([line] * 3, lambda x: np.linalg.norm(2 * x % 1 - 0.5, axis=0) > 0.45)
    if name == "layer":
        steps = np.minimum(1, 2.0 ** np.arange(n + 4) / 30)
        return grid_mesh([np.r_[0, steps.cumsum()] / n, line, line])
    return grid_mesh([line] * (2 if name == "square" else 3))


def split_with_walls(msh, walls=None):
    """Return the velocities on the split mesh, and its walls: by default all but the two ends."""
    dim = msh.topology.dim
    if walls is None:
        top = msh.comm.allreduce(msh.geometry.x[:, dim - 1].max(initial=0), max)
        ends = [lambda x, end=end: np.isclose(x[dim - 1], end) for end in (0, top)]
        ends = np.concatenate([mesh.locate_entities_boundary(msh, dim - 1, end) for end in ends])
        walls = np.setdiff1d(boundary_facets(msh), ends)
    fine, *parents = barycentric_refine(msh)
    walls = transfer_meshtag(mesh.meshtags(msh, dim - 1, np.unique(walls), 1), fine, *parents)
    V = fem.functionspace(fine, ("Lagrange", dim, (dim,)))
    dofs = fem.locate_dofs_topological(V, dim - 1, walls.indices)
    return V, fem.dirichletbc(fem.Function(V), dofs)
