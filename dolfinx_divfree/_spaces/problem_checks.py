"""Refuses a problem that could be solved, but whose answer would not be the one that was meant.

There are two such cases, which the linear and the nonlinear problems check as they solve:

* A cell of the mesh is inside out, so that the integrals over it are wrong.
* A Darcy form has a term ``(div u, div v)``. On a divergence-free subspace, that changes nothing.
"""

from collections.abc import Collection

from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.div_div_terms import has_divergence_term

_FORM_CHECKS = 2
"""How often a form is checked. The first time may come before its coefficients have been set."""


def require_valid_cells(constraint: Constraint) -> None:
    """Refuse a mesh with cells that are inside out, unless they are inactive. Collective."""
    for field in constraint.fields:
        if field.space:
            field.space.require_valid_cells(field.ignored)


class ProblemChecks:
    """The checks of one problem's mesh and form."""

    def __init__(self, constraint: Constraint, a: Blocks, mixed: Collection[int] = ()) -> None:
        """Take a constraint, its compiled blocks, and the flows that came as mixed forms."""
        self._constraint = constraint
        self._form_checks_left = _FORM_CHECKS
        # A flux with storage, or whose pressure is an unknown, is not solenoidal. A term in
        # div u div v does not vanish there, and is allowed.
        fields = constraint.fields
        self._flux_forms = [
            (a[block, block], fields[block].space)
            for block, factor in enumerate(constraint.factors)
            if factor.is_solenoidal and (block, block) in a and block not in mixed
        ]

    def check(self) -> None:
        """Check the mesh, which may have moved. The first calls check the form too. Collective."""
        require_valid_cells(self._constraint)
        if not self._form_checks_left:
            return
        if any(has_divergence_term(form, space) for form, space in self._flux_forms):
            raise ValueError(
                "This Darcy form has a term in div(u) * div(v), which vanishes on a DivFreeSpace "
                "and so changes no flux. Leave it out. If it stands for storage, as dt / S * "
                "div(u) * div(v) does, pass storage=S / dt, with S / dt * p_old added to source."
            )
        self._form_checks_left -= 1
