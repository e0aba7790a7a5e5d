"""The record of a pulsatile run: its progress, its results, and the state to resume it from."""

import csv
import math
import signal
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

from dolfinx_divfree import LinearProblem
from dolfinx_divfree.flow import WallShear, Windkessels
from helpers.checkpoints import Checkpoint, save
from helpers.console import COMM, fail, on_first_rank, say
from helpers.ducts import Duct
from helpers.results import Series

_FRAMES, _REPORT_SECONDS = 20, 10.0
"""The frames and checkpoints in a period, and the longest silence."""
_FIXED_FLAGS = "degree", "order", "steps", "density", "viscosity", "period"
"""The numbers that a resumed run must keep, in the order of the checkpoint."""
_ADVISED_SHARE, _ADVISED_ERROR = 0.25, 0.025
"""The advice on the steps aims at that share of the tolerance, or at that error if it is less."""


class Heartbeats:
    """Every method is collective.

    Attributes:
        rows: For each step, the time, and then each opening's outflow and mean pressure.
        averages: The last whole period's mean wall shear stress, and its oscillatory shear index.
        error: The largest error in time of this run's steps.
    """

    def __init__(
        self,
        args: Namespace,
        duct: Duct,
        velocities: list[fem.Function],
        shear: WallShear,
        outlets: Windkessels,
    ) -> None:
        """Take the velocities of the last steps, and resume them if the flags say so."""
        self._args, self._duct, self._velocities = args, duct, velocities
        self._shear, self._outlets = shear, outlets
        self.rows, self.averages = np.empty((0, 1 + 2 * len(duct.names))), {}
        self.error = 0.0
        self._path, self._is_stopping = args.output / f"{duct.stem}.checkpoint", False
        numbers = [getattr(args, flag) for flag in _FIXED_FLAGS]
        shares = np.nan_to_num(args.shares or [], nan=-1)
        rates = [each(t) for each in args.rates for t in np.linspace(0, args.period, 64)]
        self._settings = [
            np.r_[numbers, np.ravel(args.circuits), shares],
            np.array(rates),
            duct.fingerprint(),
        ]
        if COMM.bcast(self._path.exists()) != args.resume:
            fail(
                f"There is no {self._path} to resume. Check --output, or leave out --resume."
                if args.resume
                else f"{self._path} holds an earlier run. Go on with --resume, or give another "
                "--output, or delete it."
            )
        self._describe()
        if args.resume:
            self._resume()
        self._frames = Series(args.output / f"{duct.stem}_series.pvd")

    def times(self) -> Iterator[float]:
        """Yield the time of each step that is left, until a signal asks for a stop."""
        args, first, start = self._args, len(self.rows), time.monotonic()
        last, reported = round(args.end / args.dt), start
        if last <= first:
            say(f"The run is at t = {first * args.dt:.4g} already. Give a later --end to go on.")
            return
        with self._signals():
            for step in range(first + 1, last + 1):
                yield step * args.dt
                if COMM.allreduce(self._is_stopping):
                    break
                if self._is_frame(step) or (time.monotonic() > reported + _REPORT_SECONDS):
                    reported = time.monotonic()
                    left = timedelta(
                        seconds=round((reported - start) * (last - step) / (step - first))
                    )
                    say(
                        f"Step {step} of {last}, t = {step * args.dt:.4g}, error in time up to "
                        f"{self.error:.2%}: about {left} left"
                    )
            self._save()
        say(f"The error in time is about {self.error:.2%} of the peak flow, at the worst step")
        if len(self.rows) < last:
            say(f"Stopped after step {len(self.rows)}. Go on with the same flags and --resume.")
        elif last < args.steps:
            say("No period has ended yet, and the stress is averaged over whole periods.")

    def judge(self, error: float) -> None:
        """Take a step's estimated error in time, and end the run if that is too large.

        The first steps extrapolate from a past at rest, so their estimate does not count.
        """
        args, step = self._args, len(self.rows) + 1
        if step <= args.order:
            return
        self.error = max(self.error, error)
        if not error <= args.tolerance:
            self._save()
            aim = min(_ADVISED_SHARE * args.tolerance, _ADVISED_ERROR)
            factor = (min(1, error) / aim) ** (1 / args.order)
            fail(
                f"The steps do not resolve the flow: at t = {step * args.dt:.4g}, the error in "
                f"time is about {error:.0%}. Start again with --steps "
                f"{math.ceil(factor * args.steps)} and another --output. To go on as it is, give "
                "--resume and a larger --tolerance. If the Reynolds number above is not your "
                "flow's, give --flow-rate and --viscosity in the mesh's units."
            )

    def note(self, problem: LinearProblem) -> None:
        """End a step, whose solution is the newest velocity."""
        duct, u = self._duct, self._velocities[0]
        step, p = len(self.rows) + 1, problem.pressure()
        self.rows = np.vstack(
            [self.rows, np.r_[step * self._args.dt, duct.flows(u), duct.means(p)]]
        )
        if self._is_frame(step):
            p, shear = problem.pressure(continuous=True), self._shear.stress()
            self._frames.write(
                step, self.rows[-1, 0], velocity=u, pressure=p, wall_shear_stress=shear
            )
            if not step % self._args.steps:
                self._end_period()
            self._save()

    def _describe(self) -> None:
        """Print the numbers that show a mistake in the units, or in the sign."""
        args, duct = self._args, self._duct
        diffusivity = args.viscosity / args.density
        areas = duct.areas[: len(duct.inlets)].reshape(len(args.rates), -1).sum(axis=1)
        for waveform, area in zip(args.rates, areas, strict=True):
            least, most = waveform.extremes
            width = area if duct.mesh.topology.dim == 2 else (4 * area / np.pi) ** 0.5
            reynolds = max(most, -least) / area * width / diffusivity
            womersley = width / 2 * (2 * np.pi / args.period / diffusivity) ** 0.5
            say(
                f"Inflow from {least:.3g} to {most:.3g}, mean {waveform.mean:.4g}, "
                f"period {args.period:.4g}"
            )
            say(f"Peak Reynolds number {reynolds:.3g}, Womersley number {womersley:.3g}")

    def _is_frame(self, step: int) -> bool:
        return step * _FRAMES % self._args.steps < _FRAMES

    def _end_period(self) -> None:
        steps = self._args.steps
        fields = self._shear.time_average(), self._shear.oscillatory_index()
        self.averages = {field.name: field for field in fields}
        self._shear.reset()
        self._duct.write(
            self._args.output / f"{self._duct.stem}_averages", list(self.averages), **self.averages
        )
        if len(self.rows) >= 2 * steps:
            before, now = self.rows[-2 * steps :, 1 + len(self._duct.names)].reshape(2, steps)
            change = np.abs(now - before).max() / np.abs(now).max()
            say(f"The inlet's pressure differs from the period before by up to {change:.1%}")

    def _save(self) -> None:
        # The table goes first, so that it never lacks a step that the checkpoint has.
        on_first_rank(self._write_table, writing=self._path.with_suffix(".csv"))
        tables = [*self._settings, self.rows, self._outlets.stored]
        save(self._path, self._duct.order, tables, [*self._velocities, *self._shear.sums])

    def _write_table(self) -> None:
        """Replace the table, in one go."""
        kinds = "flow out of", "pressure on"
        names = [f"{kind} {name}" for kind in kinds for name in self._duct.names]
        partial = self._path.with_suffix(".csv.partial")
        with partial.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerow(["time", *names])
            np.savetxt(file, self.rows, "%.12g", ",")
        partial.replace(self._path.with_suffix(".csv"))

    def _resume(self) -> None:
        file = Checkpoint(self._path, self._duct.order)
        saved = [file.table() for _ in self._settings]
        if difference := self._difference(*saved):
            fail(
                f"{self._path} is from a run with {difference}. Only --end, --tolerance and the "
                "ranks may change."
            )
        self.rows = file.table().reshape(-1, self.rows.shape[1])
        self._outlets.stored = file.table()
        for field in (*self._velocities, *self._shear.sums):
            file.read(field)
        self._shear.duration = len(self.rows) % self._args.steps
        on_first_rank(self._write_table, writing=self._path.with_suffix(".csv"))
        say(f"Resumed after step {len(self.rows)}")

    def _difference(self, numbers: np.ndarray, rates: np.ndarray, mesh: np.ndarray) -> str | None:
        """Return what tells a checkpoint's settings from this run's, if anything does."""

        def differs(saved: np.ndarray, own: np.ndarray, size: np.ndarray | float) -> bool:
            return saved.shape != own.shape or (np.abs(saved - own) > 1e-9 * size).any()

        own_numbers, own_rates, own_mesh = self._settings
        for flag, saved, own in zip(_FIXED_FLAGS, numbers, own_numbers, strict=False):
            if differs(saved, own, own):
                return f"--{flag} {saved:.12g}"
        if differs(numbers, own_numbers, np.abs(own_numbers)):
            return "other --resistances, --windkessels or --shares"
        if differs(rates, own_rates, np.abs(own_rates).max()):
            return "other flow rates"
        return (
            "another mesh or other groups"
            if differs(mesh, own_mesh, np.abs(own_mesh).max())
            else None
        )

    @contextmanager
    def _signals(self) -> Iterator[None]:
        """Let an interrupt, or a queue's end of time, finish the step first."""

        def stop(*_: object) -> None:
            self._is_stopping = True

        handlers = {each: signal.signal(each, stop) for each in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for each, handler in handlers.items():
                signal.signal(each, signal.SIG_DFL if handler is None else handler)
