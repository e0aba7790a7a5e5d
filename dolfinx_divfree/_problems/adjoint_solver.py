"""The adjoint of a problem's linear equations, or of its Jacobian.

With ``K`` the operator and ``B`` the divergence, the problem is ``K u - B^T p = load`` and
``B u = source``. For a functional ``J(u, p)``, the adjoint ``(z, q)`` has no boundary values, and::

    K^H z - B^T q = dJ/du,        B z = -dJ/dp.

That is a problem on the same subspace. The first of these ways that applies solves it:

1. If the last solve was by factors of the reduced matrix: by their transpose.
2. If ``K`` is its own adjoint but for the scales of its blocks: by the problem's own solver, with
   its preconditioner. ``symmetry.py`` tests that.
3. By a second solver on the adjoint forms, which is kept for later calls.

The first two need the operator to be the true derivative, which a user's ``J`` may not be.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._fem.hooks.forms import vanishes
from dolfinx_divfree._problems.equations import LinearEquations
from dolfinx_divfree._problems.layout import BlockLayout
from dolfinx_divfree._problems.settings import Settings
from dolfinx_divfree._problems.symmetry import Probes, Symmetry
from dolfinx_divfree._problems.unknowns import Grid
from dolfinx_divfree._solvers.policy import SolverPolicy
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets
from dolfinx_divfree._spaces.constraints.mixed import PressureDofs


class AdjointSolver:
    """Arrays hold the problem's local dofs. Every method is collective.

    Attributes:
        policy: The one that made the last solve, and has its report.
    """

    policy: SolverPolicy

    def __init__(self, equations: LinearEquations, method: str, settings: Settings) -> None:
        """Take a problem's equations, with the method and the settings that they were given."""
        self._equations = equations
        self._layout = equations.layout
        self._constraint = equations.layout.constraint
        self._method = method
        self._settings = settings
        self._symmetry: Symmetry | None = None
        self._symmetry_version = -1

    def right_side(
        self, loads: list[Array], pressure_loads: dict[int, Array]
    ) -> tuple[Targets, Array]:
        """Return the targets and the load of the adjoint equations.

        Args:
            loads: The functional's derivative by each of the user's unknowns, on its local dofs.
            pressure_loads: That by some flows' pressures, by the place of the velocity.
        """
        constraint = self._constraint
        load = self._equations.unknowns.joined(loads)
        targets = constraint.no_targets()
        sources = [each.source for each in constraint.split(targets)]
        for flow in self._layout.flows:
            if flow.velocity not in pressure_loads:
                continue
            if flow.pressure is not None:
                load = load + constraint.stack.padded(flow.pressure, pressure_loads[flow.velocity])
                continue
            # The pressure has no mean in a closed piece, so the functional's share there is idle.
            moments = PressureDofs(flow.constraint).moments(pressure_loads[flow.velocity])
            of_one = flow.constraint.pressures.volume_moments()
            volumes = flow.constraint.piece_sums(of_one[:, 0])
            means = flow.constraint.piece_sums(moments[:, 0]) / np.where(volumes, volumes, 1)
            sources[flow.velocity][:] = means[:, None] * of_one - moments
        self._check_gauges(load)
        return targets, load

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the adjoint, for the current data of the forms."""
        equations = self._equations
        equations.update()
        self.policy = equations.policy
        self.policy.begin_report()
        if self._is_true_derivative():
            # The border that holds a weak piece's level is not Hermitian.
            is_weak = any(pieces.any_weak for pieces in self._layout.closed_pieces)
            if self.policy.has_factors() and not is_weak:
                return self.policy.solve_adjoint(targets, load, rtol)
            symmetry = self._current_symmetry()
            if symmetry is not None:
                return self._by_symmetry(symmetry, targets, load, rtol)
        self._second.update()
        self.policy = self._second.policy
        self.policy.begin_report()
        return self._second.solve(targets, load, rtol)

    def _check_gauges(self, load: Array) -> None:
        """Refuse a functional that another gauge would change."""
        constraint = self._constraint
        of_a_v_forms = {each.gauge for each in self._layout.statement.potentials}
        blocks = constraint.stack.split(constraint.confine_load(load))
        for n, field in enumerate(constraint.fields):
            if n in of_a_v_forms and field.conducting is None:
                continue  # Its gradients come with a change of the scalar potential.
            try:
                field.dropped.check_load(blocks[n].copy, 0.0)
            except ValueError:
                raise ValueError(
                    "The functional depends on the gauge: dJ_du does not vanish on the curl-free "
                    "fields. In the gauged cells, write it with curl(A) alone."
                ) from None

    def _is_true_derivative(self) -> bool:
        statement = self._layout.statement
        if statement.derivative is None or statement.derivative is statement.a:
            return True
        self._second.update()
        own, second = self._equations.policy.apply, self._second.policy.apply
        return Probes(self._constraint, own).are_adjoint(own, second)

    def _current_symmetry(self) -> Symmetry | None:
        policy = self._equations.policy
        statement = self._layout.statement
        is_coupled = len(self._constraint.fields) > 1 or statement.P is not None
        if is_coupled and not statement.is_linear:
            return None  # That iteration leaves it to Newton's method to judge an answer.
        if self._symmetry_version != policy.version:
            self._symmetry = Symmetry.of(self._constraint, lambda u: policy.apply(u, sets_up=True))
            self._symmetry_version = policy.version
        return self._symmetry

    def _by_symmetry(
        self, symmetry: Symmetry, targets: Targets, load: Array, rtol: float
    ) -> Solution:
        constraint = self._constraint
        flipped = symmetry.flipped
        on_equations = constraint.stack.spread(symmetry.factors)
        on_solution = constraint.stack.spread(symmetry.solution_factors)
        own_targets = replace(targets, source=flipped(targets.source).copy())
        factors = symmetry.solution_factors
        for each, factor in zip(constraint.split(own_targets), factors, strict=True):
            if each.source.size:
                each.source[:] /= factor
        own = self._equations.solve(own_targets, flipped(load) / on_equations, rtol)
        forces = flipped(on_equations * own.residual())
        return replace(own, u=flipped(on_solution * own.u), residual=lambda: forces)

    @cached_property
    def _second(self) -> LinearEquations:
        """The equations of the adjoint forms. The terms of a storage are their own adjoint."""
        statement = self._layout.statement
        a = _adjoint_blocks(statement.derivative or statement.a)
        P = None if statement.P is None else _adjoint_blocks(statement.P)
        adjoint = replace(statement, a=a, derivative=a, P=P, is_linear=True)
        layout = BlockLayout(adjoint, **self._settings.compiler)
        return LinearEquations(layout, self._method, self._settings)


def _adjoint_blocks(a: Grid) -> Grid:
    return [[_adjoint_form(row[j]) for row in a] for j in range(len(a))]


def _adjoint_form(form: Any) -> ufl.Form | None:
    if vanishes(form):
        return None
    if not isinstance(form, ufl.Form):
        raise TypeError(
            "This adjoint needs forms of its own, and a compiled form cannot be transposed. Give "
            'the problem the UFL forms, or method="direct".'
        )
    form = ufl.algorithms.expand_derivatives(form)
    if form.empty():
        return None
    v, u = form.arguments()
    swapped = ufl.TrialFunction(v.ufl_function_space()), ufl.TestFunction(u.ufl_function_space())
    return ufl.algorithms.map_integrands.map_integrands(
        ufl.conj, ufl.replace(form, dict(zip((v, u), swapped, strict=True)))
    )
