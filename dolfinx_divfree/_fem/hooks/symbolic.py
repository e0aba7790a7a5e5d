"""Taking UFL forms apart, and reading their structure, without compiling them.

Nothing here is collective: a form is the same on every rank.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_exact_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

TEST, TRIAL = 0, 1
"""UFL's numbers of the two arguments."""

_UNIFORM_TERMINALS = (
    ufl.Argument | fem.Constant | classes.ConstantValue | classes.MultiIndex | classes.Label
)
_SAME_FACTOR = 1e-13
"""The relative difference of two evaluations of one number, which round-off may explain."""


def substituted(form: ufl.Form, mapping: Mapping[Any, Any]) -> ufl.Form | None:
    """Return a form with some replacements, and without the integrals that then vanish.

    The result is ``None`` if none is left.
    """
    if has_exact_type(form, classes.Variable):  # One that holds a zero would not vanish.
        form = map_integrand_dags(_WithoutVariables(), expand_derivatives(form))
    integrals = [
        integral
        for integral in ufl.replace(form, mapping).integrals()
        if not expand_derivatives(ufl.Form([integral])).empty()
    ]
    return ufl.Form(integrals) if integrals else None


class _WithoutVariables(MultiFunction):
    """Puts the expression of each ``ufl.variable`` in its place, after any ``diff`` is taken."""

    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Any, expression: Any, label: Any) -> Any:
        """Return that expression."""
        return expression


def zero_like(expression: Any) -> Any:
    """Return UFL's zero of an expression's shape."""
    return ufl.zero(*expression.ufl_shape)


def differentiated_terms(form: ufl.Form, number: int) -> ufl.Form | None:
    """Return the terms of a form that hold a derivative of one argument, if there are any."""
    expanded = expand_derivatives(form)
    if expanded.empty():
        return None
    argument = expanded.arguments()[number]
    gradient = ufl.grad(argument)
    return substituted(expanded, {gradient: gradient, argument: zero_like(argument)})


def undifferentiated_terms(form: ufl.Form, number: int) -> ufl.Form | None:
    """Return the other terms, which hold that argument's value, if there are any."""
    expanded = expand_derivatives(form)
    if expanded.empty():
        return None
    gradient = ufl.grad(expanded.arguments()[number])
    return substituted(expanded, {gradient: zero_like(gradient)})


def switching_functions(form: ufl.Form) -> set[Any]:
    """Return the Functions in a form's conditions. Its derivative does not show those."""
    conditions = (each for each in _nodes(form) if isinstance(each, classes.Condition))
    return {f for each in conditions for f in ufl.algorithms.extract_coefficients(each)}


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
        with np.errstate(all="ignore"):
            first, second = (self._sampled_factor(constants, rng) for _ in range(2))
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
            isinstance(terminal, _UNIFORM_TERMINALS)
            for terminal in traverse_unique_terminals(integral.integrand())
        )
    )


def _nodes(form: ufl.Form) -> Iterator[Any]:
    for integral in expand_derivatives(form).integrals():
        yield from unique_pre_traversal(integral.integrand())
