"""What the linear and the nonlinear problem share: their unknowns, results and adjoints.

A problem is restated before it is solved. Its forms are read as blocks (``notations.py``), a mixed
script's pressure is eliminated (``own_pressure.py``), and an A-V form gets the gauge that suits it
(``scalar_potential.py``). This class undoes that for the results.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._fem.hooks.forms import linear_form_values
from dolfinx_divfree._fem.hooks.spaces import Space, copy_into
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._problems.adjoint_solver import AdjointSolver
from dolfinx_divfree._problems.continuous import ContinuousPressure
from dolfinx_divfree._problems.equations import LinearEquations
from dolfinx_divfree._problems.layout import BlockLayout, Flow
from dolfinx_divfree._problems.notations import Notation
from dolfinx_divfree._problems.own_pressure import with_pressures, without_own_pressures
from dolfinx_divfree._problems.scalar_potential import with_scalar_potentials
from dolfinx_divfree._problems.settings import Settings
from dolfinx_divfree._problems.statement import Statement, for_each_flow
from dolfinx_divfree._solvers.report import Report
from dolfinx_divfree._spaces.constraints.interface import Solution, Targets
from dolfinx_divfree._spaces.subspace import Subspace


class Problem:
    """A subclass's ``solve`` calls :meth:`_begin`, solves, and then calls :meth:`_finish`."""

    _function_class: type = fem.Function
    """That of a solution for which the user gives no Function."""

    def __init__(
        self, notation: Notation, statement: Statement, method: str, settings: Settings
    ) -> None:
        if not settings.options.prefix:
            raise ValueError("petsc_options_prefix must not be empty.")
        self._given = with_pressures(statement)
        statement, eliminated = without_own_pressures(self._given, settings.options)
        statement = with_scalar_potentials(statement, **settings.compiler)
        self._notation = notation
        self._statement = statement
        self._eliminated = {statement.labels.index(each.velocity): each for each in eliminated}
        self._compiler = settings.compiler
        self._layout = BlockLayout(statement, **settings.compiler)
        self._constraint = self._layout.constraint
        self._equations = LinearEquations(self._layout, method, settings)
        self._adjoint_solver = AdjointSolver(self._equations, method, settings)
        self._last: tuple[Solution, Targets] | None = None
        self._last_adjoint: Solution | None = None
        self._recovered: dict[tuple[int, bool], fem.Function] = {}
        self._report: Report | None = None
        self._projections: dict[int, ContinuousPressure] = {}
        # The decorator ``collective`` reads these two.
        self._comm = self._constraint.stack.comm
        self._jit_options = settings.compiler.get("jit_options")

    def __repr__(self) -> str:
        state = self._report.summary() if self._report else "not solved yet"
        size = f"{self._constraint.dim:,} unknowns"
        return f"<{type(self).__name__} on {self._layout.describe()}: {size}, {state}>"

    def solve(self) -> Any:
        """Solve with the current data, and return :attr:`u`."""
        raise NotImplementedError

    @collective
    def pressure(
        self,
        block: int | None = None,
        *,
        continuous: bool = False,
        adjoint: bool = False,
        out: fem.Function | None = None,
    ) -> fem.Function:
        """Return the pressure of the last solve. Collective.

        Its mean is zero on each piece of the mesh that has no pressure boundary and no storage.
        If your forms hold the pressure, this is that unknown, with your sign.

        Args:
            block: Which of the unknowns, if more than one is a :class:`DivFreeSpace`.
            continuous: Whether to project it onto continuous linear elements, for looking at. By
                default it is the DG Function that balances the forces. That has the right means,
                but its values at the nodes may lie far outside the true range.
            adjoint: Whether to return that of the last :meth:`solve_adjoint` instead.
            out: A Function of the result's element, to fill. By default the result is a new one.
        """
        if adjoint and self._last_adjoint is None:
            raise RuntimeError("There is no adjoint yet. Call solve_adjoint() first.")
        flow = self._flow_of(block)
        p = self._pressure_of(flow, adjoint)
        if continuous:
            if flow.velocity not in self._projections:
                self._projections[flow.velocity] = ContinuousPressure(
                    p.function_space, flow.constraint.active, self._jit_options
                )
            p = self._projections[flow.velocity](p)
        return p if out is None else copy_into(out, p, "out")

    @collective
    def solve_adjoint(self, dJ_du: Any, dJ_dp: Any = None) -> Any:
        """Return the adjoint ``(z, q)`` of a functional ``J(u, p)``, as new Functions. Collective.

        ``z`` is zero on the dofs of ``bcs``, and for all ``v`` and ``r``::

            a(v, z) - (q, div v) = dJ_du(v),        (div z + storage q, r) = -dJ_dp(r).

        The forms have their current data, and for a nonlinear problem ``a`` is the derivative of
        ``F`` at :attr:`u`. The factors or the preconditioner of the last solve serve, where they
        can. :attr:`report` then describes this solve. With a gauge, ``q`` is ``None``.

        With a list of spaces, ``dJ_du`` is a list and so is the result. With a mixed element, they
        are a form and a Function on that. The adjoint is then that of your forms as they stand,
        and ``pressure(adjoint=True)`` gives any ``q`` that is not among them.

        Args:
            dJ_du: A linear form on ``V``, such as ``ufl.derivative(J, u)``; its assembled vector;
                or ``None``.
            dJ_dp: The same on the pressure's DG space. With several flows it is a list.
        """
        notation = self._notation
        z = self._adjoint(
            notation.functional(dJ_du, "dJ_du"), for_each_flow(notation, dJ_dp, "dJ_dp")
        )
        if notation.has_blocks:
            return notation.joined(z)
        flows = self._layout.flows
        return z[0], self._pressure_of(flows[0], adjoint=True) if flows else None

    @property
    def u(self) -> Any:
        """The solution: a Function, or for a list of spaces a list."""
        return self._notation.solution()

    @property
    def report(self) -> Report:
        """What the last successful solve did."""
        if self._report is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._report

    # For the subclasses

    def _begin(self) -> None:
        """Take the user's current data into the restated problem."""
        if not self._statement.is_linear:
            self._notation.read()
        for pressure in self._eliminated.values():
            pressure.update()

    def _finish(self, solution: Solution, targets: Targets) -> None:
        """Keep a solution that is in the statement's Functions, and give it to the user's."""
        self._last = solution, targets
        self._put_eliminated(self._notation.u, solution, adjoint=False)
        self._notation.write()

    def _adjoint(self, dJ_du: list[Any], dJ_dp: list[Any]) -> list[fem.Function]:
        """Return the adjoint of each unknown, given an entry for each in both arguments."""
        started = time.perf_counter()
        for flow in self._layout.flows:
            flow.constraint.require_current_basis()
        self._begin()
        if self._last is not None:  # The solver is about to take up other loads.
            solution, targets = self._last
            forces = solution.residual()
            self._last = replace(solution, residual=lambda: forces), targets
        solver = self._adjoint_solver
        targets, load = solver.right_side(*self._adjoint_loads(dJ_du, dJ_dp))
        adjoint = self._linearised(lambda rtol: solver.solve(targets, load, rtol))
        adjoint_forces = adjoint.residual()
        self._last_adjoint = replace(adjoint, residual=lambda: adjoint_forces)

        z = [fem.Function(u.function_space, name="z", dtype=u.dtype) for u in self._notation.u]
        self._equations.unknowns.put(adjoint.u, [z[label] for label in self._statement.labels])
        self._put_eliminated(z, self._last_adjoint, adjoint=True)
        self._report = solver.policy.report(time.perf_counter() - started)
        return z

    def _linearised(self, solve: Callable[[float], Solution]) -> Solution:
        """Return what a linear solve gives for its ``rtol``, with the operator at :attr:`u`."""
        raise NotImplementedError

    def _solved(self) -> tuple[Solution, Targets]:
        if self._last is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self._last

    # The pressures

    def _flow_of(self, block: int | None) -> Flow:
        """Return the flow that a user's index names, by its velocity or by its pressure."""
        labels = self._statement.labels
        flows = self._layout.flows
        if block is None and len(flows) > 1:
            velocities = [labels[flow.velocity] for flow in flows]
            raise ValueError(
                f"Spaces {velocities} each have one. Choose, as in pressure({velocities[0]})."
            )
        count = len(self._notation.spaces)
        if block is not None and not (isinstance(block, Integral) and 0 <= block < count):
            raise ValueError(f"block must be an index in the list of spaces, not {block!r}.")
        for flow in flows:
            own = [label for n, label in enumerate(labels) if n in (flow.velocity, flow.pressure)]
            if flow.velocity in self._eliminated:
                own.append(self._eliminated[flow.velocity].pressure)
            if block is None or block in own:
                return flow
        is_gauge = isinstance(self._notation.spaces[block or 0], Subspace)
        kind = "gauged problem" if is_gauge else "plain space"
        raise TypeError(f"A {kind} has no pressure. Only a DivFreeSpace gives one.")

    def _pressure_of(self, flow: Flow, adjoint: bool) -> fem.Function:
        last = self._last_adjoint if adjoint and self._last_adjoint else self._solved()[0]
        recovered = self._recovered.get((flow.velocity, adjoint))
        return self._layout.pressure(flow, last) if recovered is None else recovered.copy()

    def _put_eliminated(
        self, functions: list[fem.Function], solution: Solution, adjoint: bool
    ) -> None:
        """Recover each eliminated pressure, into a list of Functions for the user's unknowns."""
        for flow in self._layout.flows:
            own = self._eliminated.get(flow.velocity)
            if own is not None:
                p = self._layout.pressure(flow, solution)
                p.x.array[:] = own.recovered_adjoint(p) if adjoint else own.recovered(p)
                functions[own.pressure].x.array[:] = p.x.array
                self._recovered[flow.velocity, adjoint] = p

    def _adjoint_loads(
        self, of_unknowns: list[Any], dJ_dp: list[Any]
    ) -> tuple[list[Array], dict[int, Array]]:
        """Return the arguments of :meth:`AdjointSolver.right_side`, given the user's."""
        labels = self._statement.labels

        def values(given: Any, space: Space, ignored: BoolArray | None, name: str) -> Array:
            return linear_form_values(given, space, ignored, name, **self._compiler)

        loads = [
            values(of_unknowns[label], field.space, field.ignored, "dJ_du")
            for label, field in zip(labels, self._constraint.fields, strict=False)
            if field.space
        ]
        of_pressures = list(dJ_dp)
        pressure_loads = {}
        for flow in self._layout.flows:
            given = of_pressures[labels[flow.velocity]]
            of_pressures[labels[flow.velocity]] = None
            own = self._eliminated.get(flow.velocity)
            if given is None and own is None:
                continue
            load = values(given, Space(flow.constraint.pressures.space), None, "dJ_dp")
            if own is not None:
                load += values(of_unknowns[own.pressure], own.space, None, "dJ_du")
                load = own.adjoint_load(load)
            pressure_loads[flow.velocity] = load
        if any(form is not None for form in of_pressures):
            raise ValueError("dJ_dp is for the pressure of a DivFreeSpace. Leave it out.")
        return loads, pressure_loads
