"""Darcy flow through voxels, by RT elements of degree 1.

On boxes, with a diagonal permeability, their mass matrix is tridiagonal along each line of voxels.
So the Schur complement on the pressures costs one pass of LAPACK, and CG solves it. Lumping that
mass gives two-point finite volumes, which are within a factor of 3 and so precondition it.

Where a line crosses to another rank or round a periodic side, its face gets a pressure of its own,
as in the hybrid form. That cuts the tridiagonal matrix, and changes no solution.
"""

import numpy as np
from scipy.linalg import lapack

from dolfinx_divfree._applications.permeability.lattice import Lattice
from dolfinx_divfree._applications.permeability.network import Balanced, Flow, Network, iterate
from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._parallel.exchange import Halo, Layout

_DEFAULTS: dict[str, object] = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_max_it": 2000}


class DarcyVoxels:
    """The arcs are the faces, in order along the lines of each axis. Every method is collective."""

    def __init__(self, lattice: Lattice, permeability: Array, open_axis: int | None) -> None:
        """Take each owned voxel's permeability along each axis, and the axis with open ends."""
        self._lattice = lattice
        nodes, tails, heads = self._find_arcs(open_axis)
        # The last entry takes the faces that are walls.
        self._diagonal, self._beside = np.zeros(tails.size + 1), np.zeros(tails.size + 1)
        volumes = lattice.volumes()
        for axis, (lower, upper) in enumerate(self._faces):
            resistances = lattice.width(axis) ** 2 / (
                volumes * permeability[:, axis % permeability.shape[1]]
            )
            self._diagonal[lower] += resistances / 3
            self._diagonal[upper] += resistances / 3
            self._beside[lower] = resistances / 6 * (upper >= 0)
        self._diagonal, self._beside = self._diagonal[:-1], self._beside[:-2]
        self._factors = lapack.dpttrf(self._diagonal, self._beside)[:2] if tails.size > 1 else None
        self._network = Network(nodes, tails, heads, self._diagonal)
        del tails, heads
        self._cycle, ties = self._network.cycle(1 / self._diagonal)
        self._tied, self._ties = np.flatnonzero(ties), ties[ties > 0]

    def solve(self, axis: int, rtol: float) -> Flow:
        """Return the flow for a unit gradient along an axis, which acts as a body force.

        Round-off in large pressures sets a floor where the permeability is high. The pressure that
        has been found is then taken into the force, and CG starts again.
        """
        network, force = self._network, np.zeros(self._diagonal.size + 1)
        for faces in self._faces[axis]:
            force[faces] += self._lattice.width(axis) / 2
        drive, force, pressure = force[:-1].copy(), force[:-1], np.zeros(network.nodes.size)

        def restart(change: Array) -> FloatArray:
            pressure[:] += change
            force[:] += network.drops(np.broadcast_to(change, pressure.size))
            return -network.outflow(self._flux(force))

        def candidate(change: Array) -> Balanced:
            broken = self._flux(force + network.drops(change))
            fluxes = network.swept(broken)
            norm, bound = (self._energy(each) ** 0.5 for each in (fluxes, fluxes - broken))
            return Balanced(fluxes, bound / max(norm - bound, 1e-3 * bound, 1e-300))

        fluxes, steps = iterate(
            network, (self._schur, self._cycle), _DEFAULTS, restart, candidate, rtol
        )
        power = 2 * network.dot(drive, fluxes) - self._energy(fluxes)
        return Flow(
            np.append(fluxes, 0)[self._faces], pressure[: self._lattice.layout.size], power, steps
        )

    def _flux(self, drops: Array) -> FloatArray:
        if self._factors is None:
            return np.asarray(drops / self._diagonal)
        return np.asarray(lapack.dpttrs(*self._factors, drops)[0])

    def _energy(self, fluxes: Array) -> float:
        squares = self._network.dot(self._diagonal * fluxes, fluxes)
        return squares + 2 * self._network.dot(self._beside * fluxes[:-1], fluxes[1:])

    def _schur(self, pressure: Array) -> FloatArray:
        network = self._network
        outflow = network.outflow(self._flux(network.drops(pressure)))
        outflow[self._tied] += self._ties * pressure[self._tied]
        return outflow

    def _find_arcs(self, open_axis: int | None) -> tuple[Layout, IntArray, IntArray]:
        """Number the faces, and return the nodes and the two ends of each arc."""
        lattice, voxels, dim = self._lattice, self._lattice.layout, len(self._lattice.widths)
        beyond = [[lattice.neighbours(axis, step) for step in (-1, 1)] for axis in range(dim)]
        is_cut = np.array(
            [
                [
                    (each >= 0) & (~voxels.owns(each) | lattice.at_end(axis, step))
                    for each, step in zip(pair, (-1, 1), strict=True)
                ]
                for axis, pair in enumerate(beyond)
            ]
        )
        # The voxel above a cut owns its node.
        nodes = Layout.of(voxels.comm, voxels.size + int(is_cut[:, 0].sum()))
        own, cuts = nodes.owned[: voxels.size], np.full((dim, voxels.size), -1)
        cuts[is_cut[:, 0]] = nodes.owned[voxels.size :]

        self._faces = np.full((dim, 2, voxels.size), -1, dtype=np.int32)
        parts, count = [], 0
        for axis, ((before, after), (cut_below, cut_above)) in enumerate(
            zip(beyond, is_cut, strict=True)
        ):
            tails = np.where(cut_below, cuts[axis], -1)
            heads = np.where(after >= 0, after + (nodes.start - voxels.start), -1)
            heads[cut_above] = Halo(voxels, after[cut_above].astype(np.int64)).pull(cuts[axis])
            # Each voxel brings its upper face, and the first of a line its lower one too.
            brings = np.column_stack([cut_below, after >= 0])
            if axis == open_axis:
                brings |= np.column_stack([lattice.at_end(axis, step) for step in (-1, 1)])
            others = [n for n in range(dim) if n != axis]
            line = np.ravel_multi_index(
                [lattice.index[n] for n in others], [len(lattice.widths[n]) for n in others]
            )
            order = np.argsort(line, kind="stable")
            brings = brings[order]
            arcs = np.where(brings, count + np.cumsum(brings).reshape(-1, 2) - 1, -1)
            lower, upper = self._faces[axis]
            lower[order], upper[order] = arcs.T
            inside = (before >= 0) & ~cut_below
            lower[inside] = upper[before[inside] - voxels.start]
            parts.append(
                [np.column_stack(ends)[order][brings] for ends in ((tails, own), (own, heads))]
            )
            count += len(parts[-1][0])
        tails, heads = np.concatenate(parts, axis=1)
        return nodes, tails, heads
