"""Naming the contrast of a coefficient as the cause of a failure."""

from mpi4py import MPI

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import PrecisionError
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.exchange import anywhere


def require_moderate_contrast(comm: MPI.Comm, sizes: FloatArray) -> None:
    """Raise if a form's local sizes, none of them zero, span more than ten digits. Collective."""
    if anywhere(comm, not sizes.all()):
        return
    if (contrast := largest(comm, sizes) * largest(comm, 1 / sizes)) > 1e10:
        raise PrecisionError(
            f"The form has a contrast of about {contrast:.0e} between its cells, which is too "
            "large to solve in double precision. Leave the cells that hardly conduct out of "
            "DivFreeSpace(cells=...), or clip the coefficient to a contrast of 1e9."
        ) from None
