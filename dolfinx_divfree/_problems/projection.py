"""L2 projections under a constraint."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._data.values import Data, call, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._errors import shared_failure
from dolfinx_divfree._hooks import geometry
from dolfinx_divfree._hooks.spaces import SCALAR
from dolfinx_divfree._interface import SpaceConstraint, Targets
from dolfinx_divfree._methods.choice import ChosenMethod
from dolfinx_divfree._problems.linear import Linear
from dolfinx_divfree._problems.settings import Settings


def project(constraint: SpaceConstraint, f: Data) -> ScalarArray:
    """Return the local dofs of the field nearest to ``f`` that meets a constraint. Collective."""
    V = constraint.dofs.V
    mesh, dx = V.mesh, ufl.Measure("dx", domain=V.mesh)
    kind, load_dx = kind_of(f, "f"), dx
    if kind == "callable":
        degree = 2 * constraint.dofs.degree + 2
        f, load_dx = _at_quadrature_points(mesh, f, degree), dx(degree=degree)
    elif kind == "uniform":
        f = fem.Constant(mesh, uniform_value(f))
    require_on_mesh(f, mesh, "f")
    if (shape := ufl.as_ufl(f).ufl_shape) != (mesh.geometry.dim,):
        raise ValueError(f"f must be a vector with {mesh.geometry.dim} components, not {shape}.")
    if isinstance(f, ufl.constantvalue.Zero):
        f = fem.Constant(mesh, np.zeros(shape, dtype=SCALAR))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(u, v) * dx, ufl.inner(f, v) * load_dx
    problem = Linear([[a]], [L], constraint, None, "auto", Settings.of("divfree_project_", {}))
    return problem.solve(1e-10).solution.u


def representatives(constraint: SpaceConstraint, loads: list[ScalarArray]) -> list[ScalarArray]:
    """Return the members whose L2 products equal some linear forms; all on the local dofs.

    Collective.
    """
    V = constraint.dofs.V
    if not loads:
        return []
    mass = fem.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx, dtype=SCALAR)
    method = ChosenMethod({(0, 0): mass}, constraint, "auto", Options("divfree_harmonic_"))
    method.follow_form()
    zero = constraint.dofs.zeros()
    rest = Targets(zero, constraint.source_of(zero))
    return [method.solve(rest, load, 1e-10).u for load in loads]


def _at_quadrature_points(mesh: Mesh, f: Data, degree: int) -> fem.Function:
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
