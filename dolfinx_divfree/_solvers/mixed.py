"""The last resort of the direct method: factor the saddle-point system.

A divergence-free basis on very flat cells is so skewed that the reduced matrix may be singular in
double precision where the problem is not.
"""

import numpy as np
import ufl

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._fem.hooks.forms import Blocks, compile_form
from dolfinx_divfree._linalg.driver import Evidence, drive
from dolfinx_divfree._linalg.krylov import Krylov
from dolfinx_divfree._solvers.blocks.reduced import BlockSystem
from dolfinx_divfree._solvers.direct import DirectMethod
from dolfinx_divfree._spaces.constraints.interface import Constraint, Solution, Targets
from dolfinx_divfree._spaces.constraints.product import Product


class MixedMethod:
    """Each flow gets its pressure back as a last unknown. Construction and all is collective."""

    def __init__(self, a: Blocks, constraint: Constraint, krylov: Krylov) -> None:
        self._constraint, self._mixed = constraint, [each.mixed() for each in constraint.factors]
        pairs = zip(constraint.factors, self._mixed, strict=True)
        factors = [mixed.velocity if mixed else each for each, mixed in pairs]
        blocks, firsts = dict(a), constraint.firsts
        for n, mixed in ((n, each) for n, each in zip(firsts, self._mixed, strict=True) if each):
            m, V, Q = (
                sum(len(each.fields) for each in factors),
                *(each.fields[0].space for each in (mixed.velocity, mixed.pressure)),
            )
            assert V and Q
            u, v, p, q = (f(S.V) for S in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
            blocks[n, m] = compile_form(ufl.inner(p, ufl.div(v)) * ufl.dx, V, 2, "a", Q)
            blocks[m, n] = compile_form(ufl.inner(ufl.div(u), q) * ufl.dx, Q, 2, "a", V)
            factors.append(mixed.pressure)
        self._whole = Product(factors)
        self._system = BlockSystem(blocks, self._whole)
        self._method = DirectMethod(
            self._whole, self._system, krylov.renew(), krylov.options, False
        )

    def update(self) -> None:
        """Factor the form's current data."""
        self._system.update()
        self._system.reduce()
        self._method.update()

    def solve(self, targets: Targets, load: Array, rtol: float) -> Solution:
        """Return the solution on the constraint's own dofs."""
        stack, whole = self._constraint.stack, self._whole.stack
        pairs = list(zip(self._mixed, self._constraint.split(targets), strict=True))
        sources = [mixed.load(its.source) for mixed, its in pairs if mixed]
        zeros = [0 * each for each in sources]
        others = [its.source.ravel() for mixed, its in pairs if not mixed]
        given = whole.join([*stack.split(targets.boundary), *zeros])
        load = whole.join([*stack.split(load), *sources])
        found = self._method.solve(Targets(given, np.concatenate([[], *others])), load, rtol)
        parts = whole.split(found.u)
        pushes = self._system.apply(
            whole.join([*(0 * x for x in parts[: len(stack)]), *parts[len(stack) :]])
        )
        residual = stack.join(whole.split(found.residual() - pushes)[: len(stack)])
        u = self._constraint.lift(unswept := stack.join(parts[: len(stack)]), targets)
        if not found.is_noisy:  # The sweep is to take out round-off, and no more.
            moved = stack.largest(u - unswept) * [bool(f.space) for f in self._constraint.fields]
            evidence = Evidence(moved, stack.largest(u))
            drive(iter([(u, evidence)]), rtol, lambda: "The cells are too flat. Raise rtol.")
        return Solution(u, lambda: residual, np.asarray(found.terms)[: len(stack)], found.is_noisy)
