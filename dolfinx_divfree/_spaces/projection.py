"""L2 projections under a constraint: the field nearest to ``f`` that meets it.

That is the linear problem ``(u, v) = (f, v)`` for all ``v`` in the subspace. On RT elements it is
Darcy flow with a unit permeability, and the discrete Helmholtz decomposition of ``f``.
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, ScalarArray
from dolfinx_divfree._fem.data.samples import Samples
from dolfinx_divfree._fem.data.values import Data, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._fem.hooks.forms import assemble_vector, compile_form
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers.policy import SolverPolicy
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint
from dolfinx_divfree._spaces.problem_checks import require_valid_cells


def project(constraint: SpaceConstraint, f: Data) -> ScalarArray:
    """Return the local dofs of the field nearest to ``f`` that meets a constraint. Collective."""
    V = constraint.dofs.V
    mesh = V.mesh
    dx = ufl.dx(mesh)
    kind = kind_of(f, "f")
    if kind == "callable":
        samples = Samples(mesh, 2 * constraint.dofs.degree + 2, is_vector=True)
        samples.take(f, "Calling f")  # type: ignore[arg-type]
        f = samples.function
        dx = samples.dx
    elif kind == "uniform":
        f = fem.Constant(mesh, uniform_value(f))
    require_on_mesh(f, mesh, "f")
    shape = ufl.as_ufl(f).ufl_shape
    if shape != (mesh.geometry.dim,):
        raise ValueError(f"f must be a vector with {mesh.geometry.dim} components, not {shape}.")
    if isinstance(f, ufl.constantvalue.Zero):
        f = fem.Constant(mesh, np.zeros(shape, dtype=SCALAR))
    L = compile_form(ufl.inner(f, ufl.TestFunction(V)) * dx, constraint.dofs, 1, "f")
    policy = _on_mass(constraint, "divfree_project_")
    targets = constraint.bind(None)()  # The conditions' boundary values, and no source.
    load = assemble_vector(L, constraint.dofs, constraint.ignored, "f")
    return policy.solve(targets, load, tolerances.TIGHTEST).u


def representatives(constraint: SpaceConstraint, loads: list[ScalarArray]) -> list[ScalarArray]:
    """Return the Riesz representatives in L2 of some linear forms; all on the local dofs.

    Collective.
    """
    if not loads:
        return []
    policy = _on_mass(constraint, "divfree_harmonic_")
    return [policy.solve(constraint.no_targets(), load, tolerances.TIGHTEST).u for load in loads]


def _on_mass(constraint: SpaceConstraint, prefix: str) -> SolverPolicy:
    """Return what solves with the mass matrix, under the options of a prefix."""
    V = constraint.dofs.V
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    blocks = {(0, 0): compile_form(mass, constraint.dofs, 2, "a")}
    require_valid_cells(constraint)
    return SolverPolicy(blocks, constraint, "auto", Options(prefix))
