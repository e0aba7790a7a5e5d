"""When a preconditioner or a factorisation that was built for earlier data is kept.

There is one rule, in two halves. A set-up is kept while

1. the form is within a factor :data:`DRIFT` of the one that it was built for, on its diagonal and
   on a few fields of low energy. :class:`FormSnapshot` tests that, and it protects the estimate of
   the error, which leans on the set-up.
2. the extra steps that its age has cost would not have paid for a new one. :class:`ReusePolicy`
   counts those, and it protects the time.

Darcy flow keeps only its coarse levels, and its bound leans on no set-up. So it uses the first half
alone, by :func:`common_factor`, and a slow cycle there is replaced within the solve.

Whether the data have changed at all is told by a hash, :func:`state_of`.
"""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._fem.hooks.forms import fingerprint
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.messages import allreduce, anywhere

SET_UP_STEPS = 20.0
"""The cost of a new set-up, in steps of an iteration or in substitutions. It was found by
timing."""
DRIFT = 1.5
"""The factor by which a form may have changed. The estimate's safety factor covers it."""
_SOFT_FIELDS = 4
"""The fields of low energy that are watched. They cost a product whenever the data change."""
_LONGEST_PAUSE = 16
"""The most solves for which keeping is not tried, after it has failed at once several times."""


def state_of(forms: Iterable[fem.Form]) -> int:
    """Return a hash of the coefficients, the constants and the mesh of some forms, on this rank."""
    return hash(tuple(map(fingerprint, forms)))


def common_factor(comm: MPI.Comm, before: FloatArray, now: FloatArray) -> float | None:
    """Return the factor by which positive sizes have all changed, up to the drift, if they have.

    Collective. A set-up that is only scaled by it then passes the first half of the rule.
    """
    ratios = now / before
    most = largest(comm, ratios)
    least = 1 / largest(comm, 1 / ratios)
    return (most * least) ** 0.5 if most <= DRIFT**2 * least else None


class FormSnapshot:
    """What a form was like when a set-up was built for it. Construction and use are collective.

    It holds the diagonal, and the energies of a few *soft* fields. Those show a change that the
    diagonal does not, such as the loss of a friction that alone held a rigid motion. A
    preconditioner that takes such a field for far stiffer than it is would hide its error.

    Attributes:
        least_energy: The energy of the first soft field, over that which the diagonal gives it.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        inverse: Operator,
        multiply: Operator,
        roots: FloatArray,
        steps: int = 1,
    ) -> None:
        """Find the soft fields by inverse iteration from random ones.

        Args:
            comm: The ranks.
            inverse: About the inverse of the operator. Its images may have ghosts.
            multiply: The operator, on four such images as the columns of an array.
            roots: The root of its owned diagonal.
            steps: The steps of inverse iteration.
        """
        self._comm = comm
        self._owned = slice(roots.size)
        self._diagonal = roots**2
        fields: list[Array] = []
        for noise in np.random.default_rng(comm.rank).uniform(-1, 1, (_SOFT_FIELDS, roots.size)):
            load = noise * roots
            for _ in range(steps):
                field = self._orthonormalised(inverse(load), fields)
                load = self._diagonal * field[self._owned]
            fields.append(field)
        self._fields = np.column_stack(fields)
        self._energies = self._energies_under(multiply)
        self.least_energy = abs(self._energies[0, 0])

    def is_like(self, multiply: Operator, roots: FloatArray) -> bool:
        """Return whether an operator is within the drift of this one, given its diagonal's root."""
        if not self._are_alike(self._diagonal, roots**2):
            return False
        energies = self._energies_under(multiply)
        try:  # These bound the change in the energy of each combination of the soft fields.
            ratios = np.linalg.eigvals(np.linalg.solve(self._energies, energies))
        except np.linalg.LinAlgError:
            return False
        return self._are_alike(np.ones(1), np.abs(ratios))

    def _are_alike(self, before: FloatArray, now: FloatArray) -> bool:
        are_alike = (now <= DRIFT * before) & (before <= DRIFT * now)
        return not anywhere(self._comm, not are_alike.all())

    def _energies_under(self, multiply: Operator) -> Array:
        """Return the operator's form on each pair of soft fields."""
        images = multiply(self._fields)[self._owned]
        return np.asarray(allreduce(self._comm, self._fields[self._owned].conj().T @ images))

    def _orthonormalised(self, field: Array, earlier: list[Array]) -> Array:
        """Return a field after Gram-Schmidt against ``earlier`` ones, in the diagonal's product."""
        for other in earlier:
            field = field - self._product(other, field) * other
        return np.asarray(field / (abs(self._product(field, field)) ** 0.5 or 1))

    def _product(self, u: Array, v: Array) -> Any:
        return allreduce(self._comm, np.vdot(u[self._owned], self._diagonal * v[self._owned]))


class ReusePolicy:
    """Says when the extra steps of an old set-up would have paid for a new one.

    Steps are counts, and not times, so all ranks and all runs agree.
    """

    def __init__(self) -> None:
        self._total_extra = 0.0
        self._last_extra = 0.0
        self._solves_kept = 0
        self._pause = 0
        self._pause_left = 0

    def should_keep(self) -> bool:
        """Return whether the next solve should, if it costs as many extra steps as the last."""
        return not self._pause_left and self._total_extra + self._last_extra < SET_UP_STEPS

    def note_renewed(self) -> None:
        """Note a solve with a set-up for its own data."""
        self._total_extra = self._last_extra = 0.0
        self._solves_kept = 0
        self._pause_left = max(self._pause_left - 1, 0)

    def note_kept(self, extra_steps: float) -> None:
        """Note a solve with an old set-up, which took so many more steps than a new one would."""
        self._total_extra = max(self._total_extra + extra_steps, 0.0)
        self._last_extra = max(extra_steps, 0.0)
        self._solves_kept += 1
        if self._solves_kept == 1:
            # Where the data change too fast for even one solve, try less and less often.
            has_failed = extra_steps >= SET_UP_STEPS
            self._pause = min(2 * self._pause + 2, _LONGEST_PAUSE) if has_failed else 0
            self._pause_left = self._pause
