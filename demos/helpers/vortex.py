"""The kinetic energy of the Taylor-Green vortex at a Reynolds number of 1600."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from helpers.console import on_first_rank

SPECTRAL = {0: 0.125, 2: 0.12391677, 3: 0.12302388, 5: 0.11843575, 8: 0.09828988}
SPECTRAL |= {8.97: 0.08678956, 10: 0.07447917}
"""By time, from the spectral run on 512^3 points of the first High-Order CFD Workshop."""


def plot_energy(path: Path, times: np.ndarray, energies: list[float]) -> float:
    """Draw energies over the spectral ones, and return the largest relative gap. Collective."""
    known = np.array([each for each in SPECTRAL.items() if each[0] <= times[-1]]).T

    def draw() -> None:
        figure = Figure(figsize=(6, 4), layout="constrained")
        panel = figure.add_subplot(xlabel="time", ylabel="mean kinetic energy")
        panel.plot(times, energies, label="this run")
        panel.plot(*known, "ko", label="spectral")
        panel.legend()
        figure.savefig(path, dpi=100)
        np.savetxt(
            path.with_suffix(".csv"), np.c_[times, energies], delimiter=",", header="time,energy"
        )

    on_first_rank(draw)
    return float(np.abs(np.interp(known[0], times, energies) / known[1] - 1).max())
