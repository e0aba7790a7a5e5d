"""The equations that ``V0.pressure_space`` tests: a mass balance, with a factor in each cell."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, Operator, ScalarArray
from dolfinx_divfree._linalg.matrices import largest, sign_of
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal
from dolfinx_divfree._spaces.constraints.storage import UNSWEPT

_BALANCED = 2e-15
"""The imbalance, over the largest term in any cell, that sweeps aim for."""
_MOST_SWEEPS = 25


def random_fluxes(flow: Solenoidal) -> Iterator[ScalarArray]:
    """Yield random local dofs, enough for eight moments of ``div`` in each cell. Collective."""
    rng, numbering = np.random.default_rng(flow.dofs.comm.rank), flow.dofs.numbering
    for _ in range(-(-8 // flow.pressures.shape[1])):
        u = numbering.extend(rng.uniform(-1, 1, numbering.layout.size)).astype(SCALAR)
        yield u if flow.ignored is None else u * ~flow.ignored


@dataclass(frozen=True)
class Equations:
    """A mass balance among a problem's equations, on vectors of all its unknowns. Collective.

    Attributes:
        lack: Gives the right-hand side less the rows, which need not be linear.
        rows_of: Gives the change of the rows for a change of the unknowns.
        is_velocity: Marks the flow's own entries.
        sweep: Gives a vector whose velocity has a balanced source.
        solve: Gives about the solution for a right-hand side in these rows alone.
    """

    lack: Operator
    rows_of: Operator
    is_velocity: BoolArray
    sweep: Operator
    solve: Operator


class MassRows:
    """*Rows* are values on the pressure's owned dofs. Every method is collective.

    Attributes:
        multiples: The factor on ``div u`` in each owned cell, once a user has set it.
    """

    multiples: ScalarArray

    def __init__(self, flow: Solenoidal) -> None:
        self._flow, self._comm, self._basis = flow, flow.dofs.comm, flow.pressures.basis
        self._dofs = flow.pressures.space.dofmap.list[: flow.active.size]

    def moments(self, rows: Array) -> ScalarArray:
        """Return the moments of some rows in each active cell. Not collective."""
        return np.asarray(rows[self._dofs] @ self._basis * self._flow.active[:, None])

    def values(self, factors: Array) -> ScalarArray:
        """Return the owned dofs of a pressure, given its polynomials' factors. Not collective."""
        return self._by_dof(factors @ self._basis.T)

    def spread(self, numbers: Array) -> Array:
        """Return for each owned dof the number that its cell has. Not collective."""
        return self._by_dof(np.broadcast_to(numbers[:, None], self._dofs.shape))

    def sums(self, rows: Array) -> Array:
        """Return the sum over each owned cell. Not collective."""
        return np.asarray(rows[self._dofs].sum(axis=1))

    def multiples_of(self, rows_of: Operator) -> ScalarArray:
        """Return the factor in each cell by which an operator on local fluxes exceeds ``div``.

        It is 1 in an inactive cell. Terms of lower order, as in ``div(rho u)``, change it little.
        """
        sums = np.zeros((3, len(self._dofs)), dtype=SCALAR)
        for u, ours in self._probes:
            theirs = self.moments(rows_of(u))
            pairs = (ours, theirs), (ours, ours), (theirs, theirs)
            sums += [np.einsum("cm,cm->c", x.conj(), y) for x, y in pairs]
        active = self._flow.active
        sizes = np.sqrt(sums[2].real / np.where(active, sums[1].real, 1))
        return np.where(active, sizes / sign_of(self._comm, sums[0]), 1)

    def source(self, lack: Array, stored: FloatArray) -> ScalarArray:
        """Return the source that makes up what rows lack, but for the mean over a closed piece.

        ``stored`` is about the size of each row's terms.
        """
        weights = self.spread(1 / self.multiples)
        wanted, terms = weights * self._visible(lack, stored), largest(self._comm, weights * stored)
        return self._balanced(wanted * (largest(self._comm, wanted) > UNSWEPT * terms))

    def balanced(self, x: Array, equations: Equations) -> ScalarArray | None:
        """Return unknowns near to some that balance each cell to round-off, or else ``None``."""
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], x.size)
        weights, goal = self.spread(1 / self.multiples), 0.0
        for _ in range(4):  # The flux may shrink, and the equations may be nonlinear.
            velocity, lack = x * equations.is_velocity, equations.lack(x)
            flux = np.abs(equations.rows_of(signs * velocity))
            stored = np.abs(equations.rows_of(signs * (x - velocity)))
            stored += np.abs(lack + equations.rows_of(x))
            wanted = weights * self._visible(lack, stored)
            goal = max(1e-8 * goal, _BALANCED * largest(self._comm, weights * (flux + stored)))
            if self._shares is not None:  # A closed piece's total may be round-off. That stays.
                noise = self.sums(UNSWEPT * stored * np.abs(weights) + goal / 8)
                wanted -= self._uniform(wanted) - self._uniform(
                    wanted, self._flow.piece_sums(noise)
                )
            if largest(self._comm, wanted) <= 10 * goal + UNSWEPT * largest(
                self._comm, weights * stored
            ):
                return x
            if (change := self._change(wanted, goal, equations)) is None:
                break
            x = x + change
        return None

    def _change(self, wanted: Array, goal: float, equations: Equations) -> ScalarArray | None:
        """Return a change of the unknowns whose rows, over their multiples, are ``wanted``.

        With plain ``div u`` that is one sweep. The total of a closed piece takes a solve too, and
        further terms in ``u`` take several of each. What is left is minimised over all of those.
        """
        rest, weights = wanted, self.spread(1 / self.multiples)
        steps, images, sizes = list[Array](), list[Array](), [largest(self._comm, rest)]
        goal += 1e-13 * sizes[0]
        for _ in range(_MOST_SWEEPS):
            new = [equations.sweep(self._balanced(rest))]
            if steps or largest(self._comm, self._uniform(rest)) > goal / 4:
                found = equations.solve(rest / weights)
                new += [found, equations.sweep(self._balanced(weights * equations.rows_of(found)))]
            steps, images = steps + new, images + [weights * equations.rows_of(x) for x in new]
            factors = _least_squares(self._comm, images, wanted)
            sizes.append(largest(self._comm, rest := wanted - factors @ images))
            if sizes[-1] <= goal:
                return np.asarray(factors @ steps)
            if len(sizes) > 8 and not sizes[-1] < 0.5 * sizes[-8]:
                break
        return None

    def _uniform(self, rows: Array, least: Array | float = 0.0) -> ScalarArray:
        """Return the rows of their own mean on each closed piece whose total is above a least."""
        if self._shares is None:
            return 0 * rows
        totals = self._flow.piece_sums(self.sums(rows))
        return np.asarray(self.spread(totals * (np.abs(totals) > least)) * self._shares)

    def _balanced(self, rows: Array) -> ScalarArray:
        return self.moments(rows - self._uniform(rows))

    @cached_property
    def _probes(self) -> list[tuple[ScalarArray, ScalarArray]]:
        return [(u, self._flow.source_of(u)) for u in random_fluxes(self._flow)]

    def _by_dof(self, by_cell: Array) -> Array:
        values = np.empty(self._dofs.size, dtype=by_cell.dtype)
        values[self._dofs] = by_cell
        return values

    def _visible(self, lack: Array, stored: FloatArray) -> Array:
        return np.asarray(lack * self.spread(self.sums(np.abs(lack) - UNSWEPT * stored) > 0))

    @cached_property
    def _shares(self) -> FloatArray | None:
        """The rows of a uniform source of 1 in all, on each closed piece if there is any."""
        if not largest(self._comm, self._flow.closed_roots):
            return None
        volumes = self._flow.pressures.volume_moments() * self._flow.active[:, None]
        whole = self._flow.piece_sums(volumes[:, 0])
        moments = volumes / np.where(whole > 0, whole, np.inf)[:, None]
        return self._by_dof(moments @ np.linalg.inv(self._basis))


def _least_squares(comm: MPI.Comm, columns: list[Array], b: Array) -> Array:
    """Return the factors on distributed columns whose sum is nearest to ``b``."""
    triangle = np.linalg.qr(np.transpose([*columns, b]), "r")
    stacked = np.vstack(comm.allgather(triangle))
    sizes = np.maximum(np.linalg.norm(stacked[:, :-1], axis=0), 1e-300)
    return np.asarray(np.linalg.lstsq(stacked[:, :-1] / sizes, stacked[:, -1])[0] / sizes)
