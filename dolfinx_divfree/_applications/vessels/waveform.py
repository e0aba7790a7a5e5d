"""A periodic flow rate, as a function of time and as a Fourier series."""

import logging
from os import PathLike
from pathlib import Path
from typing import Self, overload

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy.interpolate import PchipInterpolator

from dolfinx_divfree._applications.vessels.scalars import finite, positive
from dolfinx_divfree._applications.vessels.waveform_files import Columns, read_table
from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import log, warn
from dolfinx_divfree._meshes.readers.reading import on_first_rank
from dolfinx_divfree._parallel.messages import broadcast

_HARMONICS = 24
"""So many harmonics get a velocity profile of their own."""
_SAMPLES = 4096
"""The samples of a period from which they are found, and through which a sine is drawn."""
_ROUNDED_GAP = 0.01
"""A gap between the last rate and the first, over their range, that is taken for rounding."""
_LARGEST_GAP = 0.05
"""One up to this is taken for a drift in the measurement. Beyond it, the period is not whole."""
_NEGLIGIBLE_MEAN = 1e-3
"""A mean below this share of the largest rate is that of a flow which only swings."""


class Waveform:
    """A periodic flow rate. An inflow is positive. Call it with a time for the rate then.

    Between the given rates it is a cubic that never overshoots them. Its time starts at 0 with the
    first. If the last rate differs from the first by up to 1% of their range, the first takes its
    place. A gap of up to 5% is taken out evenly over the period, and logged.

    Args:
        times: Four or more, which rise. They span one period.
        rates: The volume that flows in a unit of time, at each of them.

    Attributes:
        period: Its length.
        mean: The mean rate.
        extremes: The least rate and the largest.
        harmonics: The complex amplitudes of its Fourier series, from the mean to the 24th.
    """

    def __init__(self, times: npt.ArrayLike, rates: npt.ArrayLike) -> None:
        self._times, self._rates = _one_period(np.array(times, float), np.array(rates, float))
        self.period = float(self._times[-1] - self._times[0])
        # With a period on either side, the cubic has the same slope at both ends.
        shifts = self.period * np.c_[-1:2] - self._times[0]
        knots = (self._times[:-1] + shifts).ravel()
        self._spline = PchipInterpolator(knots, np.tile(self._rates[:-1], 3))
        samples = self._spline(np.linspace(0, self.period, _SAMPLES, endpoint=False))
        self.harmonics = np.fft.rfft(samples, norm="forward")[: _HARMONICS + 1]
        self.harmonics[1:] *= 2
        self.mean = float(self.harmonics[0].real)
        self.extremes = float(self._rates.min()), float(self._rates.max())

    @classmethod
    def sine(cls, period: float, mean: float) -> Self:
        """Return the rate ``mean (1 - cos(2 pi t / period))``, which starts from rest."""
        period, mean = positive(period, "period"), finite(mean, "mean")
        phases = np.linspace(0, 1, _SAMPLES + 1)
        return cls(period * phases, mean * (1 - np.cos(2 * np.pi * phases)))

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        columns: Columns | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Self:
        """Return the waveform of a text file, with a row for each time. Collective.

        The numbers are taken as they are, in no unit. SimVascular's files, which end in ``.flow``
        or begin with a line of counts, have a negative inflow: their sign is turned.

        Args:
            path: A table, with commas, semicolons, tabs or spaces between its columns. It may have
                headings, comments after ``#``, and columns that are empty or hold text.
            columns: Which hold the time and the rate, if more than two have numbers. Each is a
                heading, or a place that counts from 0.
            comm: The ranks. The first reads.
        """
        file = Path(path)
        table = broadcast(comm, on_first_rank(comm, file, lambda: read_table(file, columns)))
        try:
            waveform = cls(table.times, table.rates)
        except ValueError as error:
            raise ValueError(f"Cannot read {file}: {error}") from None
        leaves = waveform.mean < -_NEGLIGIBLE_MEAN * np.abs(waveform.extremes).max()
        if leaves and table.is_simvascular:
            log(comm, logging.INFO, "Turned the sign of %s, whose inflow is negative", file)
            return cls(waveform._times, -waveform._rates)
        if leaves:
            warn(
                f"The mean of {file} is negative, so the fluid leaves by its inlet. If it is "
                "SimVascular's, whose inflow is negative, end its name in .flow."
            )
        return waveform

    def scaled(self, period: float | None = None, mean: float | None = None) -> Self:
        """Return the same shape with another period, another mean, or both."""
        period = self.period if period is None else positive(period, "period")
        mean = None if mean is None else positive(mean, "mean")
        if mean and self.mean < _NEGLIGIBLE_MEAN * np.abs(self._rates).max():
            raise ValueError(
                "The waveform's mean is not positive, so it cannot be scaled to another. Give its "
                "rates in the mesh's units."
            )
        factor = mean / self.mean if mean else 1
        return type(self)(period / self.period * self._times, factor * self._rates)

    @overload
    def __call__(self, time: float) -> float: ...

    @overload
    def __call__(self, time: FloatArray | list[float]) -> FloatArray: ...

    def __call__(self, time: float | FloatArray | list[float]) -> float | FloatArray:
        """Return the flow rate at any time, or at each of an array of times."""
        if isinstance(time, np.ndarray | list | tuple):
            return np.asarray(self._spline(np.mod(time, self.period)))
        return float(self._spline(finite(time, "time") % self.period))

    def __repr__(self) -> str:
        """Return the period, the mean and the extremes."""
        least, most = self.extremes
        cycle = f"mean {self.mean:.4g}, period {self.period:.4g}"
        return f"<Waveform from {least:.4g} to {most:.4g}, {cycle}>"


def _one_period(times: FloatArray, rates: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the times and the rates with any drift taken out, or refuse them."""
    if times.ndim != 1 or times.shape != rates.shape or times.size < 4:
        raise ValueError("A waveform needs four times or more, and a rate for each.")
    if not np.isfinite([times, rates]).all() or (np.diff(times) <= 0).any():
        raise ValueError("A waveform needs finite rates, and rising times.")
    gap = rates[-1] - rates[0]
    if not rates.any() or abs(gap) > _LARGEST_GAP * np.ptp(rates):
        raise ValueError(
            "A waveform must hold one whole period of a flow, whose last rate is its first. Add a "
            "last row with the time at which the first comes round again."
        )
    if abs(gap) > _ROUNDED_GAP * np.ptp(rates):
        message = "Closed a waveform whose ends differ by %.1f%% of its range, keeping its mean"
        log(MPI.COMM_WORLD, logging.INFO, message, 100 * abs(gap) / np.ptp(rates))
        rates = rates - gap * ((times - times[0]) / (times[-1] - times[0]) - 0.5)
    return times, rates
