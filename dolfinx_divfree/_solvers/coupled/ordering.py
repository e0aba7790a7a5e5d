"""Grouping a problem's fields into blocks, in the order in which Gauss-Seidel solves for them.

Each field is a block, except that a velocity whose pressure is an unknown forms one with that
pressure, and with the multipliers for its mean. A block sees the Schur complement of those before
it. So vectors come first, then scalars, then flows with their pressures, and last any Lagrange
multipliers, which have no form of their own.
"""

from dataclasses import replace

from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._solvers.interface import SolverContext
from dolfinx_divfree._solvers.plain.numbers import holds_numbers
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.mixed import MixedVelocity
from dolfinx_divfree._spaces.constraints.product import Product


def groups_of(constraint: Constraint) -> list[tuple[int, ...]]:
    """Return the places of each block's fields, in the order of their first. Not collective."""
    groups = [
        (n, *factor.companions) if isinstance(factor, MixedVelocity) else (n,)
        for n, factor in enumerate(constraint.factors)
    ]
    companions = {n for group in groups for n in group[1:]}
    return [group for group in groups if group[0] not in companions]


def block_contexts(whole: SolverContext) -> list[SolverContext]:
    """Return the context of each block, in the order of solution. Collective, and cheap.

    Each has an inner KSP, for the options under the prefix ``block_n_``, where ``n`` is the place
    of its first field.
    """
    groups = groups_of(whole.constraint)
    _require_known_prefixes(whole, groups)

    def priority(places: tuple[int, ...]) -> tuple[bool, bool, bool]:
        first = places[0]
        space = whole.constraint.fields[first].space
        is_vector = space is not None and bool(space.V.value_shape)
        return (first, first) not in whole.a, len(places) > 1, not is_vector

    return [_context_of(whole, places) for places in sorted(groups, key=priority)]


def _context_of(whole: SolverContext, places: tuple[int, ...]) -> SolverContext:
    factors = [whole.constraint.factors[n] for n in places]
    options = whole.krylov.options.nested(f"block_{places[0]}_")
    return replace(
        whole,
        constraint=Product(factors) if len(factors) > 1 else factors[0],
        a=_renumbered(whole.a, places),
        P=_renumbered(whole.P, places),
        krylov=Krylov(whole.comm, options, is_inner=True),
        places=places,
    )


def _renumbered(blocks: Blocks, places: tuple[int, ...]) -> Blocks:
    """Return the forms between some fields, by row and column among those."""
    return {
        (places.index(i), places.index(j)): form
        for (i, j), form in blocks.items()
        if i in places and j in places
    }


def _require_known_prefixes(whole: SolverContext, groups: list[tuple[int, ...]]) -> None:
    fields = whole.constraint.fields
    firsts = [places[0] for places in groups if not holds_numbers(fields[places[0]])]
    prefixes = tuple(f"block_{n}_" for n in firsts)
    for key in sorted(whole.krylov.options.given()):
        if key.startswith("block_") and not key.startswith(prefixes):
            raise ValueError(
                f"The option {key} reaches no block. The prefixes here are {', '.join(prefixes)}: "
                "a pressure takes that of its velocity, and a real unknown has no options."
            )
