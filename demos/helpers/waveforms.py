"""A periodic flow rate, and the inflow that a long straight duct would carry for it."""

import math
import re
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import charset_normalizer
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.sparse.linalg import spsolve

from helpers.console import COMM, on_first_rank
from helpers.results import integrate

_HARMONICS = 24
_COMMENT = re.compile(r"#(?![A-Z]\S*[!?]|N/A).*")
"""A spreadsheet's error, such as ``#DIV/0!``, is none."""


class Waveform:
    """A periodic cubic through flow rates, which never overshoots them. Its time starts at 0.

    Attributes:
        period: Its length.
        harmonics: The complex amplitudes of the first few, from the mean on.
        extremes: The least flow rate and the largest.
    """

    def __init__(self, times: np.ndarray, rates: np.ndarray) -> None:
        self.period = float(times[-1] - times[0])
        shifts = self.period * np.c_[-1:2] - times[0]
        self._spline = PchipInterpolator((times[:-1] + shifts).ravel(), np.tile(rates[:-1], 3))
        samples = self._spline(np.linspace(0, self.period, 4096, endpoint=False))
        self.harmonics = np.fft.rfft(samples, norm="forward")[: _HARMONICS + 1]
        self.harmonics[1:] *= 2
        self.extremes = rates.min(), rates.max()

    def __call__(self, time: float) -> float:
        """Return the flow rate."""
        return float(self._spline(time % self.period))


def sine(period: float, mean: float) -> Waveform:
    """Return the flow rate ``mean (1 - cos(2 pi t / period))``, which starts from rest."""
    phases = np.linspace(0, 1, 4097)
    return Waveform(period * phases, mean * (1 - np.cos(2 * np.pi * phases)))


def read_waveform(path: Path, period: float | None, mean: float | None) -> Waveform:
    """Read one period from a text file, and scale it to any period and mean. Collective."""
    times, rates = COMM.bcast(on_first_rank(lambda: _columns(path, mean is not None)))
    given = Waveform(times, rates)
    factors = (period or given.period) / given.period, mean / given.harmonics[0].real if mean else 1
    return Waveform(factors[0] * times, factors[1] * rates)


def _lines(path: Path) -> list[str]:
    """Return the lines of a file in UTF-8, UTF-16, Windows-1252 or Latin-1."""
    # The library's statistics on prose misjudge a table of numbers. With a sample of one byte, it
    # takes the first encoding in which all bytes are valid.
    matches = charset_normalizer.from_path(
        path,
        cp_isolation=["utf_8", "utf_16", "cp1252", "latin_1"],
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        preemptive_behaviour=False,
    )
    # The byte-order mark reads as these letters in a file whose later bytes contradict it.
    return re.split(r"\r\n?|\n", str(matches.best()).removeprefix("ï»¿"))


def _columns(path: Path, needs_mean: bool) -> np.ndarray:
    """Return the times and the flow rates, or raise with the cause."""
    rows = []
    for number, whole_line in enumerate(_lines(path), 1):
        line = _COMMENT.sub("", whole_line).strip()
        if not line.strip(",;"):
            continue
        # Between semicolons, a comma is a decimal mark.
        spaced = line.replace(",", ".").replace(";", " ") if ";" in line else line.replace(",", " ")
        words = spaced.replace('"', "").replace("\N{MINUS SIGN}", "-").split()
        try:
            time, rate = map(float, words)
            rows.append((time, rate))
        except ValueError:
            if rows or re.match(r'"?[-+.\d#]', line):  # Headings may come first.
                raise ValueError(
                    f"Line {number} of {path} is not two numbers. Give a time and a flow rate."
                ) from None
    columns = np.reshape(rows, (-1, 2)).T
    times, rates = columns
    if times.size < 4 or not np.isfinite(columns).all() or (np.diff(times) <= 0).any():
        raise ValueError(f"{path} needs four finite rows or more, with rising times first.")
    if not rates.any() or abs(rates[-1] - rates[0]) > 0.01 * np.ptp(rates):
        raise ValueError(
            f"{path} must hold one whole period of a flow, whose last rate is its first. Add a "
            "last row with the time at which the first comes round again."
        )
    if needs_mean and Waveform(times, rates).harmonics[0].real < 1e-3 * abs(rates).max():
        raise ValueError(f"The mean of {path} is not positive. Leave out --flow-rate.")
    return columns


class Inflow:
    """Womersley's profile, for an inlet of any shape. Construction is collective.

    For each harmonic, the speed ``w`` solves ``i omega w - nu Laplace(w) = const`` on the inlet.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        ds: ufl.Measure,
        nodes: np.ndarray,
        waveform: Waveform,
        diffusivity: float,
    ) -> None:
        """Take the inlet's measure, its local nodes off the wall, and the kinematic viscosity."""
        n, index_map = ufl.FacetNormal(V.mesh), V.dofmap.index_map
        axis = -np.array([integrate(each * ds) for each in n])
        self._axis, self._nodes, self._waveform = axis / np.linalg.norm(axis), nodes, waveform
        ids = index_map.local_to_global(nodes)
        known = np.unique(np.concatenate(COMM.allgather(ids)))
        places = np.full(index_map.size_local + index_map.num_ghosts, -1)
        places[nodes] = np.searchsorted(known, ids)

        def on_inlet(integrand: ufl.core.expr.Expr) -> sparse.csc_array:
            matrix = fem.assemble_matrix(fem.form(integrand * ds))
            rows = matrix.to_scipy(ghosted=True).tocsr()[len(n) * nodes][:, len(n) * nodes].tocoo()
            own = rows.data.real, (places[nodes[rows.row]], places[nodes[rows.col]])
            return COMM.allreduce(sparse.csc_array(own, shape=(known.size,) * 2))

        w, z = ufl.TrialFunction(V)[0], ufl.TestFunction(V)[0]
        along = [ufl.grad(each) - ufl.dot(ufl.grad(each), n) * n for each in (w, z)]
        mass, stiffness = on_inlet(ufl.inner(w, z)), on_inlet(ufl.inner(*along))
        entering = ufl.inner(-ufl.dot(ufl.as_vector(self._axis), n), z) * ds
        flux = fem.assemble_vector(fem.form(entering)).array.real[len(n) * nodes]
        flux = COMM.allreduce(np.bincount(places[nodes], flux, known.size))
        self._rates = 2j * np.pi / waveform.period * np.arange(_HARMONICS + 1)
        shapes = np.array([spsolve(s * mass + diffusivity * stiffness, flux) for s in self._rates])
        self._shapes = (shapes / (shapes @ flux)[:, None])[:, places[nodes]]

    def put(self, time: float, u: fem.Function) -> None:
        """Set a Function's values on the inlet. The last shape takes the higher harmonics."""
        amplitudes = self._waveform.harmonics * np.exp(self._rates * time)
        amplitudes[-1] += self._waveform(time) - amplitudes.sum().real
        speeds = (amplitudes @ self._shapes).real
        u.x.array.reshape(-1, self._axis.size)[self._nodes] = np.outer(speeds, self._axis)
