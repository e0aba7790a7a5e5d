"""Fluxes on the arcs of a graph: their balance at its nodes, and a solver's error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_divfree._algebra.krylov import Action, new_solver, shell_matrix, solve_until
from dolfinx_divfree._algebra.options import Options
from dolfinx_divfree._arrays import Array, FloatArray, IntArray, Operator
from dolfinx_divfree._graphs.entries import Entries
from dolfinx_divfree._graphs.exchange import Ghosted, Halo, Layout
from dolfinx_divfree._graphs.spanning import Graph, least_resistance_forest
from dolfinx_divfree._hooks.matrices import largest
from dolfinx_divfree._hooks.spaces import SCALAR
from dolfinx_divfree._methods.stopping import Pace, StoppingTest
from dolfinx_divfree._multigrid.cycle import multigrid
from dolfinx_divfree._multigrid.symmetric import Rows


@dataclass(frozen=True)
class Flow:
    """A flow through the owned voxels, for a unit gradient of the pressure.

    Attributes:
        fluxes: Along each axis through each voxel's lower and upper face: ``(dim, 2, voxels)``.
        pressure: The pressure in each, less its linear part.
        power: The integral of the velocity along the gradient, right to the square of the error.
        steps: The iterations that it took.
    """

    fluxes: FloatArray
    pressure: FloatArray
    power: float
    steps: int


@dataclass(frozen=True)
class Balanced:
    """Fluxes on the owned arcs that balance at every node, and their relative error in energy."""

    fluxes: FloatArray
    error: float


class Network:
    """The owned arcs of a graph. A negative end is outside it. Every method is collective.

    Attributes:
        nodes: The layout of the nodes.
        arcs: That of the arcs.
        springs: The owned nodes that each stand for a piece with no way out.
    """

    def __init__(
        self, nodes: Layout, tails: IntArray, heads: IntArray, resistances: FloatArray
    ) -> None:
        """Take the global ends of each arc, and about the energy of a unit flux along it."""
        self.nodes, self.arcs = nodes, Layout.of(nodes.comm, tails.size)
        self._ends = Ghosted(nodes, np.column_stack([tails, heads]))
        inside = self._ends.indices >= 0
        starts = np.zeros(tails.size + 1, dtype=np.int32)
        np.cumsum(inside[:, 0].astype(np.int32) + inside[:, 1], out=starts[1:])
        arrays = (
            np.broadcast_to([1.0, -1.0], inside.shape)[inside],
            self._ends.indices[inside],
            starts,
        )
        self._drops = sparse.csr_array(arrays, shape=(tails.size, self._ends.size))

        graph = Graph(nodes, self.arcs.owned, tails, heads)
        self._forest = least_resistance_forest(graph, resistances)
        self._tree = Halo(self.arcs, self._forest.parent_arc)
        self.springs = np.flatnonzero(self._forest.parent_arc < 0)

    def drops(self, pressure: Array) -> FloatArray:
        """Return the fall of an owned pressure along each owned arc. Outside it is zero."""
        return np.asarray(self._drops @ self._ends.extend(pressure))

    def outflow(self, fluxes: Array) -> FloatArray:
        """Return the net flux out of each owned node."""
        return self._ends.reduce(self._drops.T @ fluxes)

    def swept(self, fluxes: Array) -> FloatArray:
        """Return fluxes that balance at every node, changed along a tree of least resistance."""
        flow = self._forest.direction * self._forest.sweep_to_roots(-self.outflow(fluxes))
        return self._tree.push(flow, fluxes.copy())

    def laplacian(self, conductances: FloatArray) -> tuple[Rows, FloatArray]:
        """Return the matrix from pressures to outflows with its springs, and their strength."""
        weighted = self._drops.copy()
        weighted.data *= conductances.repeat(np.diff(weighted.indptr))
        local, nodes, ids = self._drops.T.tocsr() @ weighted, self.nodes, self._ends.ids
        if nodes.comm.size > 1:
            far, own = local[nodes.size :].tocoo(), local[: nodes.size]
            local = sparse.csr_array(
                (own.data, ids[own.indices], own.indptr), (nodes.size, nodes.total)
            )
            local += Entries(ids[nodes.size + far.row], ids[far.col], far.data).owned_rows(
                nodes, nodes.total
            )
        strengths = local.diagonal(nodes.start)[self.springs]
        strengths[strengths == 0] = 1
        if self.springs.size:
            places = self.springs, nodes.start + self.springs
            local += sparse.csr_array((strengths, places), local.shape)
        return Rows.of(
            nodes, local.indptr, local.indices, local.data.astype(SCALAR, copy=False)
        ), strengths

    def dot(self, left: Array, right: Array) -> float:
        """Return the product of two arrays on the owned arcs or nodes."""
        return float(self.nodes.comm.allreduce(left @ right))


def cycle_of(rows: Rows) -> Operator:
    """Return one multigrid cycle for a real matrix. Collective."""
    solver = multigrid(rows)

    def apply(b: Array) -> FloatArray:
        solver.apply(np.ascontiguousarray(b, SCALAR), x := np.empty(b.size, dtype=SCALAR))
        return x.real

    return apply


class _Unlimited:
    """The budget of an iteration that has no rival."""

    def spend(self, seconds: float) -> None:
        pass

    def allows(self, seconds: float) -> bool:
        return True


def _run(
    network: Network,
    operators: tuple[Operator, Operator],
    defaults: dict[str, object],
    residual: FloatArray,
    candidate: Callable[[Array], Balanced],
    rtol: float,
    error: float,
) -> tuple[FloatArray, Balanced, int]:
    """Return the iterate whose fluxes are within ``rtol`` or gain no more, those, and the steps."""
    comm, options = network.nodes.comm, Options("divfree_voxels_")
    if not largest(comm, residual):
        return residual, candidate(residual), 0
    solver = new_solver(comm, options)
    solver.setOperators(shell_matrix(solver.comm, residual.size, lambda x: operators[0](x.real)))
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(Action(lambda x: operators[1](x.real)))
    with options.in_force("Setting up the solver", defaults):
        solver.setFromOptions()
    x, b = solver.getOperators()[0].createVecs()
    b.array[:] = residual
    test = StoppingTest(lambda x: candidate(x.real), rtol, error, Pace(0.0, _Unlimited(), False))
    solve_until(solver, test, options, b, x)
    found, steps = x.array.real.copy(), solver.getIterationNumber()
    for each in (solver, x, b):
        each.destroy()
    return found, test.last or candidate(found), steps


def iterate(
    network: Network,
    operators: tuple[Operator, Operator],
    defaults: dict[str, object],
    restart: Callable[[Array], FloatArray],
    candidate: Callable[[Array], Balanced],
    rtol: float,
) -> tuple[FloatArray, int]:
    """Return fluxes within ``rtol`` and the steps that they took, or raise. Collective.

    The method starts again from its true residual while round-off ends it short of the goal.

    Args:
        network: The graph.
        operators: The matrix and its preconditioner.
        defaults: The options of the KSP. Those under the prefix ``divfree_voxels_`` override them.
        restart: Adds an iterate, or 0, to the solution so far, and gives the owned residual.
        candidate: Gives the fluxes for an iterate that is added to that.
        rtol: The goal for their error.
    """
    residual, steps, error = restart(np.zeros(1)), 0, np.inf
    while True:
        change, found, more = _run(
            network, operators, defaults, residual, candidate, rtol, min(error, 1)
        )
        residual, steps = restart(change), steps + more
        if found.error <= rtol or not found.error < error / 4:
            break
        error = found.error
    if not found.error <= max(10 * rtol, 1e-10):
        raise RuntimeError(
            f"The iteration ends at a relative error of {found.error:.1e} after {steps} steps, "
            f"above rtol={rtol:g}. Raise rtol; or if the values span more than twelve digits, set "
            "the smallest to zero."
        )
    return found.fluxes, steps
