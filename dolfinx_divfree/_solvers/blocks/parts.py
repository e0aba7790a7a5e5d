"""Grouping a problem's unknowns into the parts of the block iteration, in the order of solution."""

from collections.abc import Callable
from typing import Any, cast

from dolfinx import fem

from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._solvers.blocks.darcy import DarcyCycle, DarcyPart
from dolfinx_divfree._solvers.blocks.flow import FlowCycle
from dolfinx_divfree._solvers.blocks.gauge import GaugePart
from dolfinx_divfree._solvers.blocks.numbers import NumbersPart
from dolfinx_divfree._solvers.blocks.part import Part, Plan
from dolfinx_divfree._solvers.blocks.plain import PlainPart
from dolfinx_divfree._solvers.blocks.released import ReleasedPart
from dolfinx_divfree._solvers.blocks.viscous import ViscousCycle, ViscousPart
from dolfinx_divfree._solvers.iteration import Means
from dolfinx_divfree._solvers.table import condensation_for, couples_cells, iteration_for
from dolfinx_divfree._solvers.viscous.form import CondensedForm
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.lagrange import SplitDivergence
from dolfinx_divfree._spaces.constraints.plain import Plain, Released
from dolfinx_divfree._spaces.constraints.product import Product
from dolfinx_divfree._spaces.constraints.storage import Storage


def parts_of(constraint: Constraint, a: Blocks, P: Blocks, means: Means) -> dict[int, Part]:
    """Return the parts, by the place of each one's first factor. Collective, and cheap.

    A part sees the Schur complement of those before it. So vectors come first, then scalars, then
    flows with their pressures, and last the multipliers, which have no block of their own.
    """
    factors, firsts, options = constraint.factors, constraint.firsts, means.krylov.options
    groups = {n: [n, *getattr(each, "companions", ())] for n, each in enumerate(factors)}
    parts, ranks = {}, {}
    for n in sorted(set(groups) - {m for group in groups.values() for m in group[1:]}):
        members, own, space = (
            [factors[m] for m in groups[n]],
            (firsts[n],) * 2,
            factors[n].fields[0].space,
        )
        places = [firsts[m] + k for m in groups[n] for k in range(len(factors[m].fields))]
        inner = Means(
            Krylov(constraint.stack.comm, options.nested(f"block_{n}_"), True), means.budget
        )
        plan = Plan(
            Product(members) if members[1:] else members[0], places, a.get(own), P.get(own), inner
        )
        parts[n] = _PARTS[type(factors[n])](factors[n], plan, P)
        ranks[n] = own not in a, len(members) > 1, not (space and space.V.value_shape), n
    prefixes = tuple(f"block_{n}_" for n, part in parts.items() if part.keeps_own_block)
    for key in sorted(options.given()):
        if key.startswith("block_") and not key.startswith(prefixes):
            raise ValueError(
                f"The option {key} reaches no block. The prefixes here are {', '.join(prefixes)}: "
                "a pressure takes that of its velocity, and a real unknown has no options."
            )
    return {n: parts[n] for n in sorted(parts, key=ranks.__getitem__)}


def _own_form(plan: Plan) -> fem.Form:
    """Return the form that a subspace's iteration is built on."""
    if plan.a is None:
        raise NotApplicableError("a subspace has no block of its own on the diagonal")
    return plan.P or plan.a


def _flow(flow: Any, plan: Plan, P: Blocks) -> Part:
    if viscous := condensation_for(flow, _own_form(plan)):
        condensation_for(flow, cast(fem.Form, plan.a))  # The form must have tensors as well.
        return ViscousPart(plan, *viscous)
    return DarcyPart(plan, Storage(flow, 0.0))


def _storing(storage: Storage, plan: Plan, P: Blocks) -> Part:
    if couples_cells(_own_form(plan)):
        raise NotApplicableError("with a storage, the form must not couple cells")
    return DarcyPart(plan, storage)


def _released(velocity: Any, plan: Plan, P: Blocks) -> Part:
    flow, viscous = velocity.flow, condensation_for(velocity.flow, _own_form(plan))
    cycle: FlowCycle = (
        ViscousCycle(flow, CondensedForm(viscous[0]), viscous[1], plan.means.krylov.options)
        if viscous
        else DarcyCycle(flow, plan.means)
    )
    return ReleasedPart(plan, flow, cycle, P.get((plan.places[1],) * 2))


def _gauged(gauge: Gauge, plan: Plan, P: Blocks) -> Part:
    return GaugePart(plan, cast(Any, iteration_for(gauge, _own_form(plan), plan.means)))


def _plain(plain: Constraint, plan: Plan, P: Blocks) -> Part:
    space = plain.fields[0].space
    return PlainPart(plan) if space and not space.V.ufl_element().is_real else NumbersPart(plan)


_PARTS: dict[type, Callable[..., Part]] = {
    Divergence: _flow,
    SplitDivergence: _flow,
    Storage: _storing,
    Released: _released,
    Gauge: _gauged,
    Plain: _plain,
    Border: _plain,
}
