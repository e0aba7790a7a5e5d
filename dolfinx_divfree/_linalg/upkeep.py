"""When a preconditioner that was built for earlier data is to be built again."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._parallel.exchange import anywhere

SET_UP = 20.0
"""The cost of building one, in steps of the iteration."""
_PROBES = 4
"""The soft fields that are watched."""
_DRIFT = 1.5
"""The factor by which a form may have changed under a preconditioner that is kept."""


def is_alike(comm: MPI.Comm, before: Array, now: Array) -> bool:
    """Return whether sizes, such as a diagonal's, are still about the same. Collective."""
    return not anywhere(comm, not ((now <= _DRIFT * before) & (before <= _DRIFT * now)).all())


class SoftFields:
    """A few fields of low energy, which show a change of the form that its diagonal does not.

    A preconditioner that takes such a field for far stiffer than it is would hide its error.
    Construction and use are collective.

    Attributes:
        energies: The form on each pair of them. Each has the energy 1 by the diagonal alone.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        inverse: Operator,
        multiply: Operator,
        roots: FloatArray,
        steps: int = 1,
    ) -> None:
        """Find the fields by some ``steps`` of inverse iteration, from random ones.

        Args:
            comm: The ranks.
            inverse: About the inverse of the operator.
            multiply: The operator.
            roots: The root of its owned diagonal.
            steps: How many.
        """
        self._comm, self._owned, self._fields = comm, slice(roots.size), list[Array]()
        for noise in np.random.default_rng(comm.rank).uniform(-1, 1, (_PROBES, roots.size)):
            load = noise * roots
            for _ in range(steps):
                field = inverse(load)
                for other in self._fields:
                    field = field - self._product(other, field, roots**2) * other
                field = field / (abs(self._product(field, field, roots**2)) ** 0.5 or 1)
                load = roots**2 * field[self._owned]
            self._fields.append(field)
        self.energies = self._energies(multiply)

    def are_alike(self, multiply: Operator) -> bool:
        """Return whether each of their combinations has about the same energy under an operator."""
        try:
            ratios = np.linalg.eigvals(np.linalg.solve(self.energies, self._energies(multiply)))
        except np.linalg.LinAlgError:
            return False
        return is_alike(self._comm, np.ones(1), np.abs(ratios))

    def _energies(self, multiply: Operator) -> Array:
        fields = np.array([each[self._owned] for each in self._fields])
        images = np.array([multiply(each)[self._owned] for each in self._fields])
        return np.asarray(self._comm.allreduce(fields.conj() @ images.T))

    def _product(self, u: Array, v: Array, weights: FloatArray) -> Any:
        return self._comm.allreduce(np.vdot(u[self._owned], weights * v[self._owned]))


class Upkeep:
    """Says when the extra steps of an old preconditioner would have paid for a new one.

    Steps are counts, so all ranks and all runs agree.
    """

    def __init__(self) -> None:
        self._spent = self._last = 0.0
        self._pause = self._wait = self._solves = 0

    def serves(self) -> bool:
        """Return whether the next solve should keep the preconditioner."""
        return not self._wait and self._spent + self._last < SET_UP

    def renewed(self) -> None:
        """Note a solve with a new one."""
        self._spent, self._last, self._solves, self._wait = 0.0, 0.0, 0, max(self._wait - 1, 0)

    def kept(self, excess: float) -> None:
        """Note a solve with an old one, which took so many more steps than a new one would."""
        self._spent, self._last = max(self._spent + excess, 0.0), max(excess, 0.0)
        self._solves += 1
        if self._solves == 1:  # Where the data change too fast for even one solve, try less often.
            self._wait = self._pause = min(2 * self._pause + 2, 16) if excess >= SET_UP else 0


class Tally:
    """The steps of a Krylov method in one solve, and the digits that its residual gains in them.

    Attributes:
        pace: The steps for each digit with a new preconditioner, while an old one is in use.
    """

    def __init__(self, pace: float | None = None) -> None:
        self.pace, self._steps, self._digits, self._residual = pace, 0, 0.0, 1.0

    def note(self, step: int, residual: float) -> None:
        """Take a step of a run."""
        if step and 0 < residual < math.inf:
            self._steps += 1
            self._digits += math.log10(self._residual) - math.log10(residual)
        self._residual = residual if 0 < residual < math.inf else self._residual

    def own_pace(self) -> float | None:
        """Return the steps for each digit, if there were any."""
        return self._steps / self._digits if self._digits > 0 else None

    def excess(self) -> float:
        """Return the steps that the age of the preconditioner has cost."""
        return 0.0 if self.pace is None else self._steps - self._digits * self.pace
