"""Recognising the two blocks by which a pressure meets a velocity, in a user's UFL forms.

Those are ``(c p, div v)`` and ``(c div u, q)``, or the same after an integration by parts. The
``velocity`` of a block is the number of its vector argument. Nothing here is collective.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_divfree._fem.hooks.integrands import monomials_of

_UNIFORM_TERMINALS = (
    ufl.Argument | fem.Constant | classes.ConstantValue | classes.MultiIndex | classes.Label
)
_PARTIAL = (
    classes.Conditional | classes.MinValue | classes.MaxValue | classes.Abs | classes.MathFunction
)
"""Random Constants do not do for these, which have branches or limited domains."""
_SAME_FACTOR = 1e-13
"""The relative difference of two evaluations of one number, which round-off may explain."""


def divergence_weights(
    form: ufl.Form, velocity: int, by_parts: bool, without: Collection[fem.Function] = ()
) -> list[Any]:
    """Return the coefficient ``c`` of each integral over cells that has such a term.

    Terms of lower order may stand beside it, but no other with a derivative of the same argument.

    Args:
        form: The block.
        velocity: The number of its vector argument.
        by_parts: Whether to look for ``c v.grad p``, in place of ``c p div v``.
        without: Functions whose terms are left out first.
    """
    weights = []
    for integral in expand_derivatives(form).integrals_by_type("cell"):
        dim = integral.ufl_domain().geometric_dimension
        entries = {}  # By the velocity's component, and the axis of the derivative.
        for monomial, coefficient in monomials_of(integral.integrand(), without).items():
            if len(monomial) != 2 or coefficient == 0:
                continue
            (_, component, derivative), (_, axis, _) = monomial[velocity], monomial[1 - velocity]
            if by_parts and axis >= 0 and not derivative:
                entries[component, axis] = coefficient
            elif not by_parts and axis < 0 and derivative:
                entries[component, derivative - 1] = coefficient
        if entries and entries == {(axis, axis): entries.get((0, 0)) for axis in range(dim)}:
            weights.append(entries[0, 0])
    return weights


def is_uniform_weight(weight: Any) -> bool:
    """Return whether such a coefficient holds no Function."""
    return not extract_coefficients(weight)


class DivergenceTerm:
    """A bilinear form that may be ``c (p, div v)`` or ``c (div u, q)``, with ``c`` from Constants.

    With uniform coefficients, the integrand is a fixed bilinear function of the two arguments'
    values and derivatives at a point. So random numbers in their place tell whether it is that one.
    """

    def __init__(self, form: ufl.Form, velocity: int, degree: int) -> None:
        """Take a form, the number of its vector argument, and the degree of ``p div v``."""
        self._velocity = velocity
        self._form = expand_derivatives(form)
        self._is_uniform = not self._form.empty() and all(
            _is_uniform(integral, degree) for integral in self._form.integrals()
        )

    def is_one(self) -> bool:
        """Return whether the form is such a term, whatever values its Constants take."""
        rng = np.random.default_rng(0)
        values = {each: rng.uniform(1, 2, each.ufl_shape) for each in self._form.constants()}
        return self._is_uniform and bool(self._factor(values))

    def factor(self) -> complex:
        """Return ``c`` for the Constants' current values. It is 0 if the form is no such term."""
        return self._factor({each: each.value for each in self._form.constants()})

    def _factor(self, constants: dict[Any, Any]) -> complex:
        rng = np.random.default_rng(1)
        try:
            with np.errstate(all="ignore"):
                first, second = (self._sampled_factor(constants, rng) for _ in range(2))
        except ArithmeticError:  # It divides by a Constant that is zero.
            return 0
        return first if abs(first - second) < _SAME_FACTOR * abs(first) else 0

    def _sampled_factor(self, constants: dict[Any, Any], rng: np.random.Generator) -> complex:
        """Return the integrand over ``p div v``, for random values and derivatives."""
        arguments = self._form.arguments()
        v, p = arguments[self._velocity], arguments[1 - self._velocity]
        # The keys are the axes along which the function is differentiated.
        of_v = defaultdict[tuple[int, ...], Any](lambda: rng.uniform(1, 2, v.ufl_shape))
        of_p = defaultdict[tuple[int, ...], Any](lambda: rng.uniform(1, 2))
        values = {v: lambda _, axes=(): of_v[axes], p: lambda _, axes=(): of_p[axes]}
        origin = (0.0,) * v.ufl_shape[0]
        total = sum(each.integrand()(origin, constants | values) for each in self._form.integrals())
        divergence = sum(of_v[axis,][axis] for axis in range(len(origin)))
        return np.asarray(total / (of_p[()] * divergence)).item()


def _is_uniform(integral: ufl.Integral, degree: int) -> bool:
    """Return whether an integral is over all cells, exact to a degree, and alike at all points."""
    metadata = integral.metadata()
    return (
        integral.integral_type() == "cell"
        and integral.subdomain_id() == "everywhere"
        and metadata.get("quadrature_rule", "default") == "default"
        and metadata.get("quadrature_degree", degree) >= degree
        and all(
            isinstance(node, _UNIFORM_TERMINALS)
            if isinstance(node, classes.Terminal)
            else not isinstance(node, _PARTIAL)
            for node in unique_pre_traversal(integral.integrand())
        )
    )
