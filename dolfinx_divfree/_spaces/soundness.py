"""Refusing a problem that could be solved, but whose answer would not be the one that was meant."""

from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.penalties import has_divergence_term


def require_valid_cells(constraint: Constraint) -> None:
    """Refuse a mesh with cells that are inside out, unless they are inactive. Collective."""
    for each in constraint.fields:
        if each.space:
            each.space.require_valid_cells(each.ignored)


class Soundness:
    """The checks of a problem's mesh and form. :meth:`check` is collective."""

    def __init__(self, constraint: Constraint, a: Blocks) -> None:
        self._constraint, fields = constraint, constraint.fields
        # With a storage or a pressure among the unknowns, a term in div u div v does not vanish.
        flows = [n for n, each in enumerate(constraint.factors) if each.is_solenoidal]
        self._forms = [(a[n, n], fields[n].space) for n in flows if (n, n) in a]
        self._looks = 2

    def check(self) -> None:
        """Look at the mesh; and the first two times, before and after data are set, at the form."""
        require_valid_cells(self._constraint)
        if self._looks and any(has_divergence_term(*each) for each in self._forms):
            raise ValueError(
                "This Darcy form has a term in div(u) * div(v), which vanishes on a DivFreeSpace "
                "and so changes no flux. Leave it out. If it stands for storage, as dt / S * "
                "div(u) * div(v) does, pass storage=S / dt, with S / dt * p_old added to source."
            )
        self._looks = max(self._looks - 1, 0)
