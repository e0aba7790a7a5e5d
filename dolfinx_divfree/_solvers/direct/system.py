"""What the direct method needs of a bilinear form: its matrix ``A``, and the reduced ``Z^H A Z``.

The columns of ``Z`` are a constraint's basis. A *reduced* vector holds the owned coefficients of
those columns. ``reduction.py`` implements this for one space, and ``blocked.py`` for several.
"""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray


class ReducedSystem(ABC):
    """A form with current data, once it is built. Construction and every method are collective.

    Attributes:
        matrix: The reduced matrix.
        diagonal: About the size of each owned entry on the diagonal of ``A``.
    """

    matrix: PETSc.Mat
    diagonal: FloatArray

    @abstractmethod
    def update(self) -> None:
        """Take the form's current data into :meth:`apply` and :attr:`diagonal`."""

    @abstractmethod
    def reduce(self) -> None:
        """Put the data of the last :meth:`update` into :attr:`matrix`, which keeps its pattern."""

    @abstractmethod
    def apply(self, u: Array, adjoint: bool = False) -> ScalarArray:
        """Return ``A u`` on the local dofs. Here and below, the ``adjoint`` has ``A^H`` instead."""

    @abstractmethod
    def restrict(self, b: Array) -> ScalarArray:
        """Return the reduced vector ``Z^H b``, for a linear form on the local dofs."""

    @abstractmethod
    def expand(self, c: Array) -> ScalarArray:
        """Return the local dofs of ``Z c``."""

    @abstractmethod
    def gains(self, adjoint: bool = False) -> FloatArray:
        """Return the size of the terms in block ``i`` of ``A u``, for dofs of size 1 in ``j``."""

    @abstractmethod
    def unreduced_sizes(self, b: Array) -> FloatArray:
        """Return for each block the least size of a load that could restrict to ``b``."""

    def moved_by(self, b: Array, adjoint: bool = False) -> BoolArray:
        """Return which blocks of the solution a reduced right-hand side can move from zero."""
        return np.ones(1, dtype=bool)

    def only(self, c: Array, blocks: BoolArray) -> Array:
        """Return a reduced vector with zeros but in the marked blocks. Not collective."""
        return c

    def scaling(self) -> tuple[FloatArray, FloatArray] | None:
        """Return factors on the matrix's owned rows and columns, if its blocks differ in units."""
        return None
