"""L2 projections under a constraint."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import SCALAR, ScalarArray
from dolfinx_divfree._errors import shared_failure
from dolfinx_divfree._fem.data.values import Data, call, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.forms import assemble_vector, compile_form
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers.choice import ChosenMethod
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint
from dolfinx_divfree._spaces.soundness import require_valid_cells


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
    L = compile_form(ufl.inner(f, ufl.TestFunction(V)) * load_dx, constraint.dofs, 1, "f")
    method, targets = _on_mass(constraint, "divfree_project_"), constraint.bind(None)()
    load = assemble_vector(L, constraint.dofs, constraint.ignored, "f")
    return method.solve(targets, load, 1e-10).u


def representatives(constraint: SpaceConstraint, loads: list[ScalarArray]) -> list[ScalarArray]:
    """Return the members whose L2 products equal some linear forms; all on the local dofs.

    Collective.
    """
    if not loads:
        return []
    method = _on_mass(constraint, "divfree_harmonic_")
    return [method.solve(constraint.no_targets(), load, 1e-10).u for load in loads]


def _on_mass(constraint: SpaceConstraint, prefix: str) -> ChosenMethod:
    V = constraint.dofs.V
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    blocks = {(0, 0): compile_form(mass, constraint.dofs, 2, "a")}
    require_valid_cells(constraint)
    return ChosenMethod(blocks, constraint, "auto", Options(prefix))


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
