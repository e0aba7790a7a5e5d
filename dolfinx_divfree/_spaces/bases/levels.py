"""The level of the pressure in closed pieces of a mesh, for a storage that is known cell by cell.

With ``e`` the pressure 1 in such a piece and ``C`` the storage's matrix, ``div u + c p = source``
sums to ``e.C p = source - outflow``. The *level* ``e.C p / e.C e`` is the mean pressure, weighted
by the storage. Where ``C`` is small, it is huge or lost in round-off. So the iteration for Darcy
flow sees only the rest of the pressure, for which ``e.C p = 0``.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._spaces.bases.sweeps import Sweeps

_WEAK = 1e-11
"""The storage of a closed piece, over its cells' conductances, below which CG cannot hold the level
against round-off. One cell's pressure is then pinned."""


class Levels:
    """Arrays have a row for each owned cell. Construction and every method are collective.

    A pressure is given by its factors on each cell's polynomials, of which the first is 1.

    Attributes:
        any_closed: Whether there is a closed piece.
        any_without_storage: Whether one of them stores nothing, after :meth:`update`.
        matrices: ``C`` in each cell, after :meth:`update`.
        totals: ``e.C e`` for each cell's piece if that is closed, and otherwise zero.
    """

    def __init__(self, sweeps: Sweeps) -> None:
        cells = sweeps.complex.cells
        self._comm = cells.comm
        # Each closed piece is named by the global index of its root, and the others by -1.
        names = sweeps.piece_sums((1 + cells.owned) * sweeps.closed_roots) - 1
        largest_name = allreduce(cells.comm, names.max(initial=0), max)
        self._is_one_piece = not anywhere(cells.comm, (names != largest_name).any())
        self._pieces = GhostedNumbering(cells, names)
        self._is_closed = names >= 0
        self.any_closed = anywhere(cells.comm, self._is_closed.any())

    def update(self, matrices: FloatArray) -> None:
        """Take the storage's matrices."""
        self.matrices = matrices
        self.totals = self.sums(matrices[:, 0, 0])
        stores_nothing = self._is_closed & (self.totals == 0)
        self.any_without_storage = anywhere(self._comm, stores_nothing.any())

    def stored(self, pressure: Array) -> ScalarArray:
        """Return the moments of ``c p``. Not collective."""
        return np.asarray(np.einsum("cij,cj->ci", self.matrices, pressure))

    def sums(self, values: Array, combine: np.ufunc = np.add) -> Array:
        """Return the sum over each cell's piece if that is closed, and otherwise zero."""
        if not self.any_closed:
            return np.zeros_like(values)
        if self._is_one_piece:  # That is the usual case, and spares its root a message from all.
            total = allreduce(self._comm, combine.reduce(values, initial=0), combine)
            return np.broadcast_to(total, values.shape)
        return self._pieces.over_groups(values, combine)

    def level(self, amounts: Array) -> ScalarArray:
        """Return the uniform pressure at which each closed piece stores the sum of some amounts."""
        return self.sums(amounts) * (self.totals > 0) / np.where(self.totals > 0, self.totals, 1)

    def settle(self, divergence: Array, pressure: Array, outflow: Array, sizes: FloatArray) -> None:
        """Shift the pressure of each closed piece, and take what that stores off its divergence.

        The divergence then sums to the outflow. That is ``e.C p = 0`` too, and of these two sums
        the one with smaller terms decides.

        Args:
            divergence: Its moments, which change in place.
            pressure: Its factors, which change in place.
            outflow: The outflow of each cell.
            sizes: The sum of the moduli of the fluxes in each cell's outflow.
        """
        stored = np.einsum("cj,cj->c", self.matrices[:, 0], pressure)
        goes_by_flux = self.sums(np.abs(stored) - np.abs(divergence[:, 0]) - sizes) > 0
        shift = self.level(np.where(goes_by_flux, divergence[:, 0] - outflow, -stored))
        pressure[:, 0] += shift
        divergence -= shift[:, None] * self.matrices[:, 0]

    def pinned_cells(self, conductances: FloatArray) -> BoolArray:
        """Mark the most conductive cell of each closed piece whose storage is too weak, or none."""
        if not self.any_closed:
            return self._is_closed
        is_weak = self._is_closed & (self.totals <= _WEAK * self.sums(conductances))
        is_best = is_weak & (conductances >= self.sums(conductances, np.maximum))
        names = is_best * (1 + self._pieces.layout.owned)  # Of equals, the last is taken.
        return is_best & (names == self.sums(names, np.maximum))
