"""What both solvers on voxels share: fluxes on the arcs of a graph, and a Krylov loop for them.

The nodes are the voxels, and the arcs are their faces. With ``G`` the graph's incidence matrix,
``G p`` is the drop of a pressure along each arc, and ``G^T u`` the outflow of each node. A sweep
along a spanning tree makes any fluxes balance at every node. Each solver gives the error of such
fluxes, and :func:`iterate` runs until that meets a tolerance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray, Operator
from dolfinx_divfree._linalg.evidence import Evidence, TrueResidual, accepted_answer
from dolfinx_divfree._linalg.krylov import Krylov, in_place
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.multigrid.cycle import multigrid_operator
from dolfinx_divfree._linalg.network import Tree, incidence, laplacian
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.stopping import BoundTest, RunLimits
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.spanning import Graph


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
    """Fluxes on the owned arcs that balance at every node, and their relative error in energy.

    That is a proven bound, unless it comes with a ``residual``.
    """

    fluxes: FloatArray
    error: float
    residual: TrueResidual | None = None


class Network:
    """The owned arcs of a graph. A negative end is outside it. Every method is collective.

    Attributes:
        nodes: The layout of the nodes.
        drops: Gives the fall of an owned pressure along each owned arc. Outside it is zero.
        outflow: Gives the net flux out of each owned node.
    """

    def __init__(
        self, nodes: Layout, tails: IntArray, heads: IntArray, resistances: FloatArray
    ) -> None:
        """Take the global ends of each arc, and about the energy of a unit flux along it."""
        self.nodes = nodes
        arcs = Layout.of(nodes.comm, tails.size)
        graph = Graph(nodes, arcs.owned, tails, heads)
        self._incidence = incidence(graph)
        self._tree = Tree(graph, arcs, resistances)
        self.drops = self._incidence.times
        self.outflow = self._incidence.transposed_times

    def swept(self, fluxes: Array) -> FloatArray:
        """Return fluxes that balance at every node, changed along a tree of least resistance."""
        return self._tree.drain(-self.outflow(fluxes), fluxes.copy())

    def cycle(self, conductances: FloatArray) -> tuple[Operator, FloatArray]:
        """Return a cycle for the two-point Laplacian, and each owned node's tie to the ground."""
        rows, ties = laplacian(self._incidence, conductances, self._tree.forest.parent_arc < 0)
        return multigrid_operator(rows), ties

    def dot(self, left: Array, right: Array) -> float:
        """Return the product of two arrays on the owned arcs or nodes."""
        return float(allreduce(self.nodes.comm, left @ right))


def iterate(
    network: Network,
    operators: tuple[Operator, Operator],
    defaults: dict[str, object],
    restart: Callable[[Array], FloatArray],
    candidate: Callable[[Array], Balanced],
    rtol: float,
) -> tuple[FloatArray, int]:
    """Return fluxes within ``rtol`` and the steps that they took, or raise. Collective.

    Args:
        network: The graph.
        operators: The matrix and its preconditioner.
        defaults: The options of the KSP. Those under the prefix ``divfree_voxels_`` override them.
        restart: Adds an iterate, or 0, to the solution so far, and gives the owned residual.
        candidate: Gives the fluxes for an iterate that is added to that.
        rtol: The goal for their error.
    """
    comm = network.nodes.comm
    matrix, inverse = operators
    right_side = restart(np.zeros(1))
    krylov = Krylov(comm, Options("divfree_voxels_"))
    # PETSc's vectors may be complex, but all values are real.
    multiply = in_place(lambda x: matrix(x.real))
    precondition = in_place(lambda x: inverse(x.real))
    krylov.use(right_side.size, multiply, precondition, defaults)

    def runs(residual: FloatArray) -> Iterator[tuple[FloatArray, Evidence]]:
        error = 1.0
        while True:
            test = BoundTest(lambda x: candidate(x.real), rtol, error, RunLimits())
            change = krylov.run(residual, test).real if largest(comm, residual) else residual
            found = test.answer or candidate(change)
            residual = restart(change)
            error = min(found.error, 1)
            yield found.fluxes, Evidence(found.error, residual=found.residual)

    cure = "Raise rtol; or if the values span more than twelve digits, set the smallest to zero."
    try:
        fluxes, _ = accepted_answer(runs(right_side), rtol, lambda: cure)
        return fluxes, krylov.steps
    finally:
        krylov.solver.destroy()
