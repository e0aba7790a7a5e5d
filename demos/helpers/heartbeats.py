"""The record of a pulsatile run: its progress, its results, and the state to resume it from."""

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
from helpers.checkpoints import Checkpoint, save
from helpers.console import COMM, fail, on_first_rank, say
from helpers.ducts import Duct, WallShear
from helpers.outlets import Windkessels
from helpers.results import Series

_FRAMES, _REPORT_SECONDS = 20, 10.0
"""The frames and checkpoints in a period, and the longest silence."""


class Heartbeats:
    """Every method is collective.

    Attributes:
        rows: For each step, the time, and then each opening's outflow and mean pressure.
        averages: The last whole period's mean wall shear stress, and its oscillatory shear index.
    """

    def __init__(
        self,
        args: Namespace,
        duct: Duct,
        velocities: list[fem.Function],
        shear: WallShear,
        outlets: Windkessels,
    ) -> None:
        """Take the present and the earlier velocities, and resume them if the flags say so."""
        self._args, self._duct, self._velocities = args, duct, velocities
        self._shear, self._outlets = shear, outlets
        self._sums = shear.vectors(), shear.scalars()
        self.rows, self.averages = np.empty((0, 1 + 2 * len(duct.names))), {}
        self._path, self._is_stopping = args.output / f"{duct.stem}.checkpoint", False
        numbers = args.degree, args.order, args.steps, args.density, args.viscosity
        rates = [args.waveform(t) for t in np.linspace(0, args.waveform.period, 64)]
        self._settings = [
            np.r_[numbers, args.waveform.period, np.ravel(args.circuits)],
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
                    say(f"Step {step} of {last}, t = {step * args.dt:.4g}: about {left} left")
            self._save()
        if len(self.rows) < last:
            say(f"Stopped after step {len(self.rows)}. Go on with the same flags and --resume.")
        elif last < args.steps:
            say("No period has ended yet, and the stress is averaged over whole periods.")

    def note(self, problem: LinearProblem) -> None:
        """End a step."""
        duct, (u, *_), (total, size) = self._duct, self._velocities, self._sums
        step, p = len(self.rows) + 1, problem.pressure()
        flows, shear = duct.flows(u), self._shear()
        self.rows = np.vstack([self.rows, np.r_[step * self._args.dt, flows, duct.means(p)]])
        self._outlets.advance(flows[1:])
        total.x.array[:] += shear.x.array
        size.x.array[:] += _lengths(shear)
        if self._is_frame(step):
            p = problem.pressure(continuous=True)
            self._frames.write(
                step, self.rows[-1, 0], velocity=u, pressure=p, wall_shear_stress=shear
            )
            if not step % self._args.steps:
                self._end_period()
            self._save()

    def _describe(self) -> None:
        """Print the numbers that show a mistake in the units, or in the sign."""
        args, duct, (least, most) = self._args, self._duct, self._args.waveform.extremes
        mean, period = args.waveform.harmonics[0].real, args.waveform.period
        width = (
            duct.inlet_area if duct.mesh.topology.dim == 2 else (4 * duct.inlet_area / np.pi) ** 0.5
        )
        diffusivity, speed = args.viscosity / args.density, max(most, -least) / duct.inlet_area
        say(f"Inflow from {least:.3g} to {most:.3g}, mean {mean:.3g}, period {period:.4g}")
        reynolds = speed * width / diffusivity
        womersley = width / 2 * (2 * np.pi / period / diffusivity) ** 0.5
        say(f"Peak Reynolds number {reynolds:.3g}, Womersley number {womersley:.3g}")
        if mean < -1e-3 * (most - least):
            say("warning: On the whole, the fluid leaves by the inlet. An inflow is positive.")

    def _is_frame(self, step: int) -> bool:
        return step * _FRAMES % self._args.steps < _FRAMES

    def _end_period(self) -> None:
        (total, size), steps = self._sums, self._args.steps
        mean, index = size.copy(), self._shear.scalars()
        mean.x.array[:] /= steps
        on_wall = self._shear.on_wall & (size.x.array.real > 0)
        index.x.array[on_wall] = (1 - _lengths(total)[on_wall] / size.x.array[on_wall]).real.clip(
            0
        ) / 2
        total.x.array[:] = size.x.array[:] = 0
        self.averages = {"time_averaged_wall_shear_stress": mean, "oscillatory_shear_index": index}
        self._duct.write(
            self._args.output / f"{self._duct.stem}_averages", list(self.averages), **self.averages
        )
        if len(self.rows) >= 2 * steps:
            before, now = self.rows[-2 * steps :, 1 + len(self._duct.names)].reshape(2, steps)
            change = np.abs(now - before).max() / np.abs(now).max()
            say(f"The inlet's pressure differs from the period before by up to {change:.1%}")

    def _save(self) -> None:
        tables = [*self._settings, self.rows, self._outlets.stored]
        save(self._path, self._duct.order, tables, [*self._velocities, *self._sums])
        names = [
            f"{kind} {name}" for kind in ("flow out of", "pressure on") for name in self._duct.names
        ]
        header, path = ",".join(["time", *names]), self._path.with_suffix(".csv")
        on_first_rank(lambda: np.savetxt(path, self.rows, "%.12g", ",", header=header, comments=""))

    def _resume(self) -> None:
        file = Checkpoint(self._path, self._duct.order)
        for own, name in zip(
            self._settings, ("flags", "flow rates", "mesh or groups"), strict=True
        ):
            saved, allowed = file.table(), 1e-9 * np.abs(own)
            allowed = allowed if name == "flags" else allowed.max()
            if saved.shape != own.shape or (np.abs(saved - own) > allowed).any():
                fail(f"{self._path} is from other {name}. Only --end and the ranks may change.")
        self.rows = file.table().reshape(-1, self.rows.shape[1])
        self._outlets.resume(file.table())
        for field in (*self._velocities, *self._sums):
            file.read(field)
        say(f"Resumed after step {len(self.rows)}")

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


def _lengths(field: fem.Function) -> np.ndarray:
    return np.linalg.norm(field.x.array.reshape(-1, *field.ufl_shape), axis=1)
