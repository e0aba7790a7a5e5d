"""Warnings about a problem that can be solved, but is probably not the one that was meant."""

from dolfinx_divfree._errors import warn
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.penalties import has_divergence_term


class Cautions:
    """Each warning is given once. :meth:`voice` is collective."""

    def __init__(self, constraint: Constraint, a: Blocks) -> None:
        fields = constraint.fields
        self._spaces, self._inverted = [each.space for each in fields if each.space], 0
        # With a storage or a pressure among the unknowns, such a term does not vanish.
        flows = (
            n for n, f in zip(constraint.firsts, constraint.factors, strict=True) if f.is_solenoidal
        )
        self._forms = [(a[n, n], fields[n].space) for n in flows if (n, n) in a]
        self._looks = 2

    def voice(self) -> None:
        """Look at the mesh; and the first two times, before and after data are set, at the form."""
        known, self._inverted = self._inverted, max(V.count_inverted() for V in self._spaces)
        if self._inverted > known:
            warn(
                f"{self._inverted} cells of the mesh are inverted, so integrals over them and "
                "their facets are wrong. Repair the mesh."
            )
        self._looks -= 1
        if self._looks >= 0 and any(has_divergence_term(*each) for each in self._forms):
            self._looks = 0
            warn(
                "This Darcy form has a term in div(u) * div(v), which vanishes on a DivFreeSpace "
                "and so changes no flux. If it stands for storage, as dt / S * div(u) * div(v) "
                "does, leave it out and pass storage=S / dt, with S / dt * p_old added to source."
            )
