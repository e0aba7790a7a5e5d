"""Which iteration serves which constraint and form, and at what cost.

A :class:`Row` of :data:`ROWS` describes one kind of problem. It may offer a solver for a problem
that is just that, and a block for a coupled problem that has it among its unknowns. A new solver
needs its own module, and one row here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._solvers import costs
from dolfinx_divfree._solvers.coupled.iteration import CoupledIteration
from dolfinx_divfree._solvers.coupled.ordering import block_contexts, groups_of
from dolfinx_divfree._solvers.coupled.velocity_pressure import VelocityPressureBlock
from dolfinx_divfree._solvers.darcy.block import DarcyBlock
from dolfinx_divfree._solvers.darcy.iteration import DarcySolver
from dolfinx_divfree._solvers.darcy.mixed import StorageSolver
from dolfinx_divfree._solvers.field_block import FieldBlock
from dolfinx_divfree._solvers.interface import Solver, SolverContext
from dolfinx_divfree._solvers.maxwell.block import GaugeBlock
from dolfinx_divfree._solvers.maxwell.conductors import ConductorIteration
from dolfinx_divfree._solvers.maxwell.magnetostatics import curls_of, magnetostatic_solver
from dolfinx_divfree._solvers.plain.block import PlainBlock
from dolfinx_divfree._solvers.plain.numbers import NumbersBlock, holds_numbers
from dolfinx_divfree._solvers.viscous.block import ViscousBlock
from dolfinx_divfree._solvers.viscous.iteration import ViscousIteration
from dolfinx_divfree._solvers.viscous.splitting import SplittingIteration
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.lagrange import SplitDivergence
from dolfinx_divfree._spaces.constraints.mixed import MixedVelocity
from dolfinx_divfree._spaces.constraints.plain import Plain


@dataclass(frozen=True)
class Offer[T]:
    """A solver or a block, before it is built.

    Attributes:
        name: What the report calls it.
        build: Makes it, cheaply. Collective.
        seconds: Gives its expected share of a first solve, in the seconds of ``costs.py``.
    """

    name: str
    build: Callable[[SolverContext], T]
    seconds: Callable[[SolverContext], float]


@dataclass(frozen=True)
class Row:
    """One kind of problem.

    Attributes:
        serves: Says whether a constraint and its form are of this kind, alike on all ranks.
        solver: For a whole problem of this kind. Without one, that is a coupled one of one block.
        block: For such an unknown among others.
        has_bound: Whether the solver proves a bound on its error.
    """

    serves: Callable[[SolverContext], bool]
    solver: Offer[Solver] | None = None
    block: Offer[FieldBlock] | None = None
    has_bound: bool = False


def _first(context: SolverContext) -> Any:
    """Return the constraint on the first field."""
    return context.constraint.factors[0]


def _is_darcy(flow: object, context: SolverContext) -> bool:
    return type(flow) is Divergence and not costs.couples_cells(context.preconditioning_form)


def _is_viscous(flow: object, context: SolverContext) -> bool:
    return type(flow) in (Divergence, SplitDivergence) and not _is_darcy(flow, context)


def _is_mixed(context: SolverContext) -> bool:
    return type(_first(context)) is MixedVelocity


def _magnetostatic_seconds(context: SolverContext) -> float:
    return costs.magnetostatics(_first(context), curls_of(_first(context)))


def _gauge_row(
    name: str,
    has_conductors: bool,
    build: Callable[[SolverContext], Any],
    seconds: Callable[[SolverContext], float],
) -> Row:
    """Return the row of a gauge. As a block, it takes a few loose solves of its own solver."""

    def block_seconds(context: SolverContext) -> float:
        return 2.5 * seconds(context)

    return Row(
        lambda c: type(_first(c)) is Gauge and _first(c).has_conductors == has_conductors,
        Offer(name, build, seconds),
        Offer("a gauge", lambda c: GaugeBlock(c, build(c), block_seconds(c)), block_seconds),
        has_bound=not has_conductors,
    )


ROWS = [
    Row(
        lambda c: type(_first(c)) is Divergence and _is_viscous(_first(c), c),
        solver=Offer(
            "Darcy solves for a form that is nearly a mass",
            SplittingIteration,
            lambda c: 4 * costs.darcy(_first(c)),
        ),
        has_bound=True,
    ),
    Row(
        lambda c: _is_viscous(_first(c), c),
        solver=Offer(
            "GMRES for viscous flow", ViscousIteration, lambda c: costs.viscous(_first(c))
        ),
        block=Offer("viscous flow", ViscousBlock, lambda c: costs.viscous(_first(c), 1.4)),
    ),
    Row(
        lambda c: _is_darcy(_first(c), c),
        solver=Offer("CG for Darcy flow", DarcySolver, lambda c: costs.darcy(_first(c))),
        block=Offer("Darcy flow", DarcyBlock, lambda c: 2.5 * costs.darcy(_first(c))),
        has_bound=True,
    ),
    Row(
        lambda c: _is_mixed(c) and bool(_first(c).storage) and _is_darcy(_first(c).flow, c),
        solver=Offer(
            "CG for Darcy flow with a storage", StorageSolver, lambda c: costs.darcy(_first(c).flow)
        ),
        has_bound=True,
    ),
    Row(
        lambda c: _is_mixed(c) and _is_darcy(_first(c).flow, c),
        block=Offer(
            "Darcy flow with its pressure",
            lambda c: VelocityPressureBlock(c, DarcyBlock),
            lambda c: 2.5 * costs.darcy(_first(c).flow),
        ),
    ),
    Row(
        lambda c: _is_mixed(c) and _is_viscous(_first(c).flow, c),
        block=Offer(
            "viscous flow with its pressure",
            lambda c: VelocityPressureBlock(c, ViscousBlock),
            lambda c: costs.viscous(_first(c).flow, 3),
        ),
    ),
    _gauge_row("CG for magnetostatics", False, magnetostatic_solver, _magnetostatic_seconds),
    _gauge_row(
        "a Krylov method for conductors",
        True,
        ConductorIteration,
        lambda c: costs.conductors(_first(c)),
    ),
    Row(
        lambda c: holds_numbers(c.constraint.fields[0]),
        block=Offer("numbers", NumbersBlock, lambda c: 0.0),
    ),
    Row(
        lambda c: type(_first(c)) is Plain,
        block=Offer("a plain space", PlainBlock, lambda c: costs.plain(c.constraint)),
    ),
]
"""A block comes from the first row that serves and offers one. A whole problem is offered the
solvers of all rows that serve, and takes the first that applies to its current data."""


def iterations_for(context: SolverContext) -> list[Row]:
    """Return the rows whose solvers may serve a problem, in order. Collective.

    Raises:
        NotApplicableError: If some unknown has no iteration.
    """
    if len(groups_of(context.constraint)) == 1 and not context.P:
        rows = [row for row in ROWS if row.solver and row.serves(context)]
        if rows:
            return rows
    return [_coupled_row(context)]


def _coupled_row(context: SolverContext) -> Row:
    """Return the row of the solver that joins the blocks of a problem's unknowns."""
    members = [(_block_offer(each), each) for each in block_contexts(context)]

    def build(context: SolverContext) -> Solver:
        return CoupledIteration(context, [offer.build(each) for offer, each in members])

    def seconds(_: SolverContext) -> float:
        return 0.05 + sum(offer.seconds(each) for offer, each in members)

    names = "; ".join(offer.name for offer, _ in members)
    return Row(lambda _: True, Offer(f"flexible GMRES on blocks ({names})", build, seconds))


def _block_offer(context: SolverContext) -> Offer[FieldBlock]:
    for row in ROWS:
        if row.block and row.serves(context):
            return row.block
    raise NotApplicableError(f"it has no block for unknown {context.places[0]}")
