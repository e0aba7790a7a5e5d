"""Naming the two usual causes of a solve that round-off defeats: a contrast, or a large load.

The *contrast* of a form is the ratio of its largest local size to its least, such as that of the
entries on its diagonal. A load that is nearly a gradient has round-off that drives a flow of its
own, the *noise*. The solvers only guess at that; ``_problems/load_noise.py`` measures it.
"""

from mpi4py import MPI

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import StallError
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.messages import anywhere

LOAD_CURE = "Take any offset or hydrostatic part of the pressure out of the load."


def contrast_of(comm: MPI.Comm, sizes: FloatArray) -> float:
    """Return the contrast of a form's owned local sizes; 1 if any is zero. Collective."""
    if anywhere(comm, not sizes.all()):
        return 1.0
    return largest(comm, sizes) * largest(comm, 1 / sizes)


def require_moderate_contrast(comm: MPI.Comm, sizes: FloatArray, cure: str = "") -> None:
    """Raise if that contrast spans over ten digits, and add any further ``cure``. Collective."""
    contrast = contrast_of(comm, sizes)
    if contrast > tolerances.MOST_CONTRAST:
        raise StallError(
            f"The form has a contrast of about {contrast:.0e} between its cells, which is too "
            f"large to solve in double precision. Clip the coefficient to a contrast of 1e9. In "
            "Darcy flow, cells that hardly conduct may instead be left out of "
            f"DivFreeSpace(cells=...). {cure}".strip()
        ) from None


def most_noise(rtol: float) -> float:
    """Return the share of a flow that noise may drive, in a solve to a tolerance."""
    return max(tolerances.EXCESS * rtol, tolerances.FLOOR)


def is_noisy(comm: MPI.Comm, share: float, rtol: float, sizes: FloatArray) -> bool:
    """Return whether noise may show, given a guess at its share of a flow.

    Collective. If it is too much, and the contrast of the form's local ``sizes`` is huge, raise.
    """
    if share > most_noise(rtol):
        require_moderate_contrast(comm, sizes, LOAD_CURE)
    return bool(share > tolerances.SUSPECT_NOISE)
