"""L2 projections onto a divergence-free space."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._errors import shared_failure
from dolfinx_divfree._hooks import geometry
from dolfinx_divfree._hooks.elements import SCALAR
from dolfinx_divfree._solvers.direct import ReducedSystem
from dolfinx_divfree._solvers.linear import LinearProblem
from dolfinx_divfree._solvers.options import new_solver
from dolfinx_divfree._space.data import Data, call, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._space.divfree import DivFreeSpace


def project(space: DivFreeSpace, f: Data) -> fem.Function:
    """Return the divergence-free field with the boundary values nearest to ``f``. Collective."""
    V = space.function_space
    mesh, dx = V.mesh, ufl.Measure("dx", domain=V.mesh)
    kind, load_dx = kind_of(f, "f"), dx
    if kind == "callable":
        degree = 2 * space._dofs.degree + 2
        f, load_dx = _at_quadrature_points(space, f, degree), dx(degree=degree)
    elif kind == "uniform":
        f = fem.Constant(mesh, uniform_value(f))
    require_on_mesh(f, mesh, "f")
    if (shape := ufl.as_ufl(f).ufl_shape) != (mesh.geometry.dim,):
        raise ValueError(f"f must be a vector with {mesh.geometry.dim} components, not {shape}.")
    if isinstance(f, ufl.constantvalue.Zero):
        f = fem.Constant(mesh, np.zeros(shape, dtype=SCALAR))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return LinearProblem(ufl.inner(u, v) * dx, ufl.inner(f, v) * load_dx, space, rtol=1e-10).solve()


def harmonic_generators(space: DivFreeSpace) -> list[fem.Function]:
    """Return the generators, each less its projection on the other columns. Collective."""
    dofs, generators = space._dofs, space.generators
    if not generators.size:
        return []
    u, v = ufl.TrialFunction(dofs.V), ufl.TestFunction(dofs.V)
    system = ReducedSystem(fem.form(ufl.inner(u, v) * ufl.dx, dtype=SCALAR), space)
    system.factor(new_solver(space.matrix.comm, "divfree_harmonic_"), {})
    # A field whose mass vanishes on all columns but a generator is orthogonal to the curls.
    columns = np.arange(*space.matrix.getOwnershipRangeColumn())
    fields = np.array([system.solve(dofs.zeros(), dofs.zeros(), columns == n) for n in generators])
    strengths = np.array([space._core.decompose(dofs.fluxes(field))[1] for field in fields])
    return [dofs.function(field) for field in np.linalg.solve(strengths, fields)]


def _at_quadrature_points(space: DivFreeSpace, f: Data, degree: int) -> fem.Function:
    mesh = space.function_space.mesh
    dim = mesh.geometry.dim
    element = basix.ufl.quadrature_element(mesh.basix_cell(), (dim,), degree=degree)
    Q = fem.functionspace(mesh, element)
    sampled = fem.Function(Q, dtype=SCALAR)
    with shared_failure(mesh.comm, "Calling f"):
        points = geometry.physical_points(mesh, slice(None), Q.element.interpolation_points)
        if points.size:
            values = call(f, points)
            if values.ndim != 3:
                raise ValueError(f"it must return an array of shape ({dim}, points)")
            sampled.x.array.reshape(-1, dim)[Q.dofmap.list] = values[..., :dim]
    return sampled
