"""Taking UFL forms apart, and reading their structure, without compiling them.

Nothing here is collective: a form is the same on every rank.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import has_exact_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.checks import is_cellwise_constant
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

TEST, TRIAL = 0, 1
"""UFL's numbers of the two arguments."""
_NOT_POLYNOMIAL = (
    classes.MathFunction
    | classes.Atan2
    | classes.BesselFunction
    | classes.Abs
    | classes.Conditional
    | classes.MinValue
    | classes.MaxValue
)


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


def is_zero_for_now(form: ufl.Form) -> bool:
    """Return whether a form vanishes while those of its Constants that are zero stay so."""
    zeros = {each: zero_like(each) for each in form.constants() if not each.value.any()}
    try:
        return substituted(form, zeros) is None
    except (ArithmeticError, ValueError):  # It divides by one of them.
        return False


def with_its_quadrature(form: ufl.Form) -> ufl.Form:
    """Return a form whose integrals name the degree that FFCx would estimate for them.

    Parts of it then keep that rule. An integrand that is a polynomial is exact by any estimate, and
    is left as it is.
    """
    groups = defaultdict(list)
    for integral in form.integrals():
        groups[integral.integral_type(), integral.subdomain_id(), str(integral.metadata())].append(
            integral
        )
    integrals = []
    for group in groups.values():
        metadata = group[0].metadata()
        if "quadrature_degree" not in metadata and any(map(_is_rough, _nodes(ufl.Form(group)))):
            degree = estimate_total_polynomial_degree(expand_derivatives(ufl.Form(group)))
            metadata = metadata | {"quadrature_degree": int(np.max(degree))}
        integrals += [integral.reconstruct(metadata=metadata) for integral in group]
    return ufl.Form(integrals)


def _is_rough(node: Any) -> bool:
    """Return whether a node makes something that is no polynomial in a cell."""
    if isinstance(node, classes.Division):
        return not is_cellwise_constant(node.ufl_operands[1])
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        is_whole = isinstance(exponent, classes.IntValue) and int(exponent) >= 0
        return not (is_whole or is_cellwise_constant(node))
    return isinstance(node, _NOT_POLYNOMIAL) and not is_cellwise_constant(node)


def switching_functions(form: ufl.Form) -> set[Any]:
    """Return the Functions in a form's conditions. Its derivative does not show those."""
    conditions = (each for each in _nodes(form) if isinstance(each, classes.Condition))
    return {f for each in conditions for f in ufl.algorithms.extract_coefficients(each)}


def _nodes(form: ufl.Form) -> Iterator[Any]:
    for integral in expand_derivatives(form).integrals():
        yield from unique_pre_traversal(integral.integrand())
