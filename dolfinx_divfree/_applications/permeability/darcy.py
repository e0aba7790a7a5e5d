"""Darcy flow through voxels, by the lowest-order Raviart-Thomas mixed method, with no mesh.

The unknowns are a flux ``u`` through each face and a pressure ``p`` in each voxel. They satisfy::

    M u = f + G p        (Darcy's law)
    G^T u = 0            (conservation of mass)

Here ``G p`` is the fall of the pressure across each face, and ``f`` is a uniform body force that
stands for the mean pressure gradient. On boxes with a diagonal permeability, the mass matrix ``M``
couples only the two opposite faces of a voxel. A voxel of width ``h``, volume ``V`` and
permeability ``k`` along an axis adds to it::

    h^2 / (V k) [ 1/3  1/6 ]
                [ 1/6  1/3 ]

So ``M`` is tridiagonal if the faces are numbered along the lines of voxels, and a product with the
Schur complement ``G^T M^-1 G`` costs one tridiagonal solve. Conjugate gradients solve for ``p``.
The preconditioner is multigrid for ``G^T diag(M)^-1 G``, a two-point finite volume matrix, which is
spectrally equivalent within a factor of 3.

A line is *cut* where it crosses to another rank or round a periodic side. The face there gets a
pressure of its own and a flux on either side, as in the hybrid mixed method. That keeps ``M``
tridiagonal and local to each rank, and changes no solution.

An iterate's flux satisfies Darcy's law but does not balance. A sweep along a spanning tree makes it
balance, and by the theorem of Prager and Synge the energy of that change bounds the error.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from dolfinx_divfree._applications.permeability.lattice import Lattice
from dolfinx_divfree._applications.permeability.network import Balanced, Flow, Network, iterate
from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout

_KSP_DEFAULTS: dict[str, object] = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_max_it": 2000,
}
_LEAST_NORM_SHARE = 1e-3
"""Early on, the bound on the error may exceed the flux's norm. The exact flux's norm is then taken
as this share of the bound, so that the relative error stays finite and positive."""


class DarcyVoxels:
    """The solver for Darcy flow through a lattice of voxels.

    The nodes of its graph are the voxels and the faces at which lines are cut. The arcs are the
    faces, in order along the lines of each axis. Construction and :meth:`solve` are collective.
    """

    def __init__(self, lattice: Lattice, permeability: Array, open_axis: int | None) -> None:
        """Assemble and factor ``M``, and set up the preconditioner.

        Args:
            lattice: The voxels.
            permeability: The permeability of the owned voxels, of shape ``(voxels, 1)`` if it is
                isotropic and ``(voxels, dim)`` if not.
            open_axis: The axis on whose two ends the pressure is given, or ``None``.
        """
        self._lattice = lattice
        nodes, self._arc_of_face, tails, heads = _build_graph(lattice, open_axis)
        self._diagonal, self._off_diagonal = self._mass_matrix(permeability, tails.size)
        # SciPy's wrapper of LAPACK needs two unknowns or more.
        self._factors = None
        if tails.size > 1:
            self._factors = lapack.dpttrf(self._diagonal, self._off_diagonal)[:2]
        self._network = Network(nodes, tails, heads, self._diagonal)
        del tails, heads  # This frees them before the multigrid hierarchy is built.

        # In a component with no open end, a pinning term on one node fixes the constant pressure.
        self._preconditioner, pinning = self._network.cycle(1 / self._diagonal)
        self._pinned_nodes = np.flatnonzero(pinning)
        self._pinning_terms = pinning[pinning > 0]

    def solve(self, axis: int, rtol: float) -> Flow:
        """Return the flow for a unit pressure gradient along an axis, within ``rtol`` in energy.

        Round-off in large pressures limits the accuracy where the permeability is high. If CG
        stalls, the pressure found so far is moved into the force, and CG starts again from zero.
        """
        network = self._network
        body_force = self._body_force(axis)
        # The invariant is force = body_force + G pressure.
        force = body_force.copy()
        pressure = np.zeros(network.nodes.size)

        def restart(correction: Array) -> FloatArray:
            """Add a correction to the pressure, and return the residual of the mass balance."""
            pressure[:] += correction
            force[:] += network.drops(np.broadcast_to(correction, pressure.size))
            return -network.outflow(self._solve_mass(force))

        def balanced_flux(correction: Array) -> Balanced:
            """Return the flux that a further correction gives, balanced, with its error bound."""
            unbalanced = self._solve_mass(force + network.drops(correction))
            fluxes = network.swept(unbalanced)
            norm = self._energy(fluxes) ** 0.5
            error_bound = self._energy(fluxes - unbalanced) ** 0.5
            least_exact_norm = max(norm - error_bound, _LEAST_NORM_SHARE * error_bound, 1e-300)
            return Balanced(fluxes, error_bound / least_exact_norm)

        operators = (self._apply_schur_complement, self._preconditioner)
        fluxes, steps = iterate(network, operators, _KSP_DEFAULTS, restart, balanced_flux, rtol)
        # Among balanced fluxes the exact one maximises this, so its error is of second order.
        power = 2 * network.dot(body_force, fluxes) - self._energy(fluxes)
        # The appended zero is the flux through a wall, whose arc is -1.
        face_fluxes = np.append(fluxes, 0)[self._arc_of_face]
        return Flow(face_fluxes, pressure[: self._lattice.layout.size], power, steps)

    def _mass_matrix(self, permeability: Array, num_arcs: int) -> tuple[FloatArray, FloatArray]:
        """Return the diagonal and the off-diagonal of ``M`` on the owned arcs."""
        # The extra last entry takes the terms of the walls, whose arc is -1.
        diagonal = np.zeros(num_arcs + 1)
        off_diagonal = np.zeros(num_arcs + 1)
        volumes = self._lattice.volumes()
        is_isotropic = permeability.shape[1] == 1
        for axis, (lower, upper) in enumerate(self._arc_of_face):
            along_axis = permeability[:, 0 if is_isotropic else axis]
            resistances = self._lattice.width(axis) ** 2 / (volumes * along_axis)
            diagonal[lower] += resistances / 3
            diagonal[upper] += resistances / 3
            # If a voxel has both arcs, the upper one comes right after the lower.
            off_diagonal[lower] = resistances / 6 * (upper >= 0)
        return diagonal[:-1], off_diagonal[:-2]

    def _body_force(self, axis: int) -> FloatArray:
        """Return the load ``f`` of a unit force along an axis, on the owned arcs."""
        # The extra last entry takes the terms of the walls, whose arc is -1.
        force = np.zeros(self._diagonal.size + 1)
        for arcs in self._arc_of_face[axis]:
            force[arcs] += self._lattice.width(axis) / 2
        return force[:-1]

    def _solve_mass(self, force: Array) -> FloatArray:
        """Return the fluxes ``M^-1 force`` on the owned arcs."""
        if self._factors is None:
            return np.asarray(force / self._diagonal)
        fluxes, _ = lapack.dpttrs(*self._factors, force)
        return np.asarray(fluxes)

    def _energy(self, fluxes: Array) -> float:
        """Return ``u^T M u``. Collective."""
        squares = self._network.dot(self._diagonal * fluxes, fluxes)
        cross_terms = self._network.dot(self._off_diagonal * fluxes[:-1], fluxes[1:])
        return squares + 2 * cross_terms

    def _apply_schur_complement(self, pressure: Array) -> FloatArray:
        """Return ``G^T M^-1 G p`` with the pinning terms, on the owned nodes. Collective."""
        network = self._network
        outflow = network.outflow(self._solve_mass(network.drops(pressure)))
        outflow[self._pinned_nodes] += self._pinning_terms * pressure[self._pinned_nodes]
        return outflow


@dataclass(frozen=True)
class _Neighbours:
    """What lies on the two sides of each owned voxel, along one axis.

    Attributes:
        below: The global number of the voxel on the lower side, or -1.
        above: The same for the upper side.
        is_cut_below: Whether there is a voxel below, on another rank or across a periodic side.
        is_cut_above: The same for the upper side.
    """

    below: IntArray
    above: IntArray
    is_cut_below: BoolArray
    is_cut_above: BoolArray


def _neighbours_along(lattice: Lattice, axis: int) -> _Neighbours:
    """Return the owned voxels' neighbours along an axis, and where their lines are cut."""

    def is_cut(neighbours: IntArray, step: int) -> BoolArray:
        is_remote = ~lattice.layout.owns(neighbours)
        return (neighbours >= 0) & (is_remote | lattice.at_end(axis, step))

    below = lattice.neighbours(axis, -1)
    above = lattice.neighbours(axis, 1)
    return _Neighbours(below, above, is_cut(below, -1), is_cut(above, 1))


def _build_graph(
    lattice: Lattice, open_axis: int | None
) -> tuple[Layout, IntArray, IntArray, IntArray]:
    """Number the nodes and the arcs of the graph. Collective.

    Each rank's nodes are its voxels, followed by the cut faces that lie just below them. Every arc
    points up its axis, and belongs to the rank of its voxels.

    Returns:
        The layout of the nodes; the owned arc of each owned voxel's lower and upper face along each
        axis, of shape ``(dim, 2, voxels)`` with -1 at a wall; and the global nodes at the tail and
        at the head of each owned arc, with -1 at an open end.
    """
    voxels = lattice.layout
    dim = len(lattice.widths)
    neighbours = [_neighbours_along(lattice, axis) for axis in range(dim)]
    is_cut_below = np.array([along_axis.is_cut_below for along_axis in neighbours])
    nodes = Layout.of(voxels.comm, voxels.size + int(is_cut_below.sum()))
    voxel_nodes = nodes.owned[: voxels.size]
    cut_nodes = np.full((dim, voxels.size), -1)
    cut_nodes[is_cut_below] = nodes.owned[voxels.size :]

    arc_of_face = np.full((dim, 2, voxels.size), -1, dtype=np.int32)
    tails = []
    heads = []
    num_arcs = 0
    for axis, along_axis in enumerate(neighbours):
        # Each voxel adds the arc of its upper face. The first of a line adds its lower one too.
        adds_arc = np.column_stack([along_axis.is_cut_below, along_axis.above >= 0])
        if axis == open_axis:
            adds_arc |= np.column_stack([lattice.at_end(axis, -1), lattice.at_end(axis, 1)])
        order = _order_along_lines(lattice, axis)
        adds_arc = adds_arc[order]
        arcs = np.where(adds_arc, num_arcs + np.cumsum(adds_arc).reshape(-1, 2) - 1, -1)
        lower, upper = arc_of_face[axis]
        lower[order], upper[order] = arcs.T
        # Within a line, a voxel's lower face is the upper face of the voxel below.
        continues_line = (along_axis.below >= 0) & ~along_axis.is_cut_below
        lower[continues_line] = upper[along_axis.below[continues_line] - voxels.start]

        # The two columns are for the arc of a voxel's lower face, and for that of its upper face.
        node_above = _nodes_above(voxels, nodes, along_axis, cut_nodes[axis])
        tails.append(np.column_stack([cut_nodes[axis], voxel_nodes])[order][adds_arc])
        heads.append(np.column_stack([voxel_nodes, node_above])[order][adds_arc])
        num_arcs += len(tails[-1])
    return nodes, arc_of_face, np.concatenate(tails), np.concatenate(heads)


def _nodes_above(
    voxels: Layout, nodes: Layout, neighbours: _Neighbours, cut_nodes: IntArray
) -> IntArray:
    """Return the global node above each owned voxel along one axis, or -1. Collective.

    Args:
        voxels: The layout of the voxels.
        nodes: The layout of the nodes.
        neighbours: The owned voxels' neighbours along the axis.
        cut_nodes: The global node of the cut face below each owned voxel, or -1.
    """
    above = neighbours.above
    node_above = np.where(above >= 0, above + (nodes.start - voxels.start), -1)
    # The node of a cut face belongs to the voxel above it.
    across_cuts = above[neighbours.is_cut_above].astype(np.int64)
    node_above[neighbours.is_cut_above] = Halo(voxels, across_cuts).pull(cut_nodes)
    return node_above


def _order_along_lines(lattice: Lattice, axis: int) -> IntArray:
    """Return the owned voxels line by line, for the lines along an axis. Each line ascends."""
    other_axes = [other for other in range(len(lattice.widths)) if other != axis]
    line = np.ravel_multi_index(
        [lattice.index[other] for other in other_axes],
        [len(lattice.widths[other]) for other in other_axes],
    )
    return np.argsort(line, kind="stable")
