"""The same bilinear form on linear elements, where that tells all about it."""

from weakref import WeakKeyDictionary

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import ORIGINS, compile_form

_twins: WeakKeyDictionary[fem.Form, tuple[fem.Form, Dofs] | None] = WeakKeyDictionary()


def linear_twin(a: fem.Form, dofs: Dofs) -> tuple[fem.Form, Dofs] | None:
    """Return a form on vector Lagrange elements as one of degree 1, with its space. Collective.

    The result is ``None`` unless the form came from UFL, and is the exact integral over straight
    cells of values and gradients, with coefficients that are constant in each cell.
    """
    if a not in _twins:
        form, options = ORIGINS.get(a, (None, {}))
        _twins[a] = None
        if form is not None and not options.get("form_compiler_options") and _is_uniform(form):
            space = fem.functionspace(dofs.V.mesh, ("Lagrange", 1, dofs.V.value_shape))
            linears = Dofs(space, ("vector Lagrange",), "DivFreeSpace", dofs.complex)
            arguments = {v: ufl.Argument(space, v.number()) for v in form.arguments()}
            _twins[a] = (
                compile_form(ufl.replace(form, arguments), linears, 2, "a", **options),
                linears,
            )
    return _twins[a]


def _is_uniform(form: ufl.Form) -> bool:
    if any(each.integral_type() != "cell" or each.metadata() for each in form.integrals()):
        return False
    form = ufl.algorithms.expand_derivatives(form)
    if any(
        not isinstance(g.ufl_operands[0], ufl.Argument)
        for g in extract_type(form, ufl.classes.Grad)
    ):
        return False
    terminals = extract_type(form, ufl.classes.Terminal)
    plain = ufl.Argument, ufl.classes.MultiIndex, ufl.classes.Label
    return all(isinstance(each, plain) or each.is_cellwise_constant() for each in terminals)
