"""Naming what round-off does to a solve, through a coefficient's contrast or a large load."""

from mpi4py import MPI

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._linalg.driver import FLOOR, StallError
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.exchange import anywhere

SUSPECT = 1e-8
"""A guess at the share of a flow that the load's round-off drives, from which that is measured.
Such guesses look at single dofs, and the true share may be some hundred times as large."""
LOAD_CURE = "Take any offset or hydrostatic part of the pressure out of the load."


def contrast_of(comm: MPI.Comm, sizes: FloatArray) -> float:
    """Return the ratio of a form's largest local size to its least; 1 if any is 0. Collective."""
    return (
        1.0 if anywhere(comm, not sizes.all()) else largest(comm, sizes) * largest(comm, 1 / sizes)
    )


def require_moderate_contrast(comm: MPI.Comm, sizes: FloatArray, cure: str = "") -> None:
    """Raise if a form's local sizes span more than ten digits. Collective."""
    if (contrast := contrast_of(comm, sizes)) > 5e10:  # The cells' shapes add to a coefficient's.
        raise StallError(
            f"The form has a contrast of about {contrast:.0e} between its cells, which is too "
            f"large to solve in double precision. Clip the coefficient to a contrast of 1e9. In "
            "Darcy flow, cells that hardly conduct may instead be left out of "
            f"DivFreeSpace(cells=...). {cure}".strip()
        ) from None


def is_noisy(comm: MPI.Comm, share: float, rtol: float, sizes: FloatArray) -> bool:
    """Return whether the load's round-off may show, given a guess at its share of a flow.

    Collective. If it does, and a huge contrast in the form's local ``sizes`` is the cause, raise.
    """
    if share > max(10 * rtol, FLOOR):
        require_moderate_contrast(comm, sizes, LOAD_CURE)
    return bool(share > SUSPECT)
