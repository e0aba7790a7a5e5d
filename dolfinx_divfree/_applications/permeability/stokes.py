"""Stokes flow through voxels, by the staggered scheme.

That is RT of degree 1 with the vertex rule, and a penalty of ``1 / h`` on the tangential jumps;
``2 / h`` at a wall. Its matrix is a Laplacian on the faces of each axis. GMRES solves the saddle
point with a block triangle: a multigrid cycle for the fluxes, and for the pressure the inverse
mass plus that of a Darcy problem, whose permeability is what a uniform force drives.
"""

import numpy as np

from dolfinx_divfree._applications.permeability.lattice import Lattice
from dolfinx_divfree._applications.permeability.network import Balanced, Flow, Network, iterate
from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._linalg.driver import TrueResidual
from dolfinx_divfree._linalg.multigrid.cycle import cycle_of
from dolfinx_divfree._linalg.sparse import Entries, Rows
from dolfinx_divfree._parallel.exchange import Halo, Layout

_DEFAULTS: dict[str, object] = {"ksp_type": "gmres", "ksp_gmres_restart": 40, "ksp_max_it": 2000}
_DEFAULTS["ksp_pc_side"] = "right"
_SAFETY = 1.5
"""By how much a cycle may underrate the energy norm of the error that a residual causes."""


class StokesVoxels:
    """The unknowns are the velocities on the faces, axis by axis. Every method is collective."""

    def __init__(self, lattice: Lattice, open_axis: int | None) -> None:
        """Take the axis whose two ends are free of stress."""
        self._lattice, self._open, self._volumes = lattice, open_axis, lattice.volumes()
        self._beyond = [
            [lattice.neighbours(axis, s) for s in (-1, 1)] for axis in range(len(lattice.widths))
        ]
        tails, heads = self._find_arcs()
        self._matrix = self._laplacians()
        del self._beyond
        self._cycle, diagonal = cycle_of(self._matrix), self._matrix.matrix.diagonal()
        network = self._network = Network(lattice.layout, tails, heads, diagonal / self._areas**2)
        self._scale = np.r_[diagonal, self._volumes] ** -0.5
        conductances = (
            self._areas * np.abs(self._smoothed(self._lengths * self._areas)) / self._lengths
        )
        self._darcy = network.cycle(np.maximum(conductances, self._areas**2 / diagonal))[0]

    def solve(self, axis: int, rtol: float) -> Flow:
        """Return the flow of unit viscosity that a unit body force along an axis drives."""
        network, areas, size = self._network, self._areas, self._areas.size
        force = self._lengths * areas * (self._axes == axis)
        x = np.zeros(self._scale.size)

        def restart(change: Array) -> FloatArray:
            x[:] += change
            return np.asarray(self._scale * np.pad(force, (0, x.size - size)) - self._multiply(x))

        def candidate(change: Array) -> Balanced:
            u, p = np.split(x + change, [size])
            fluxes = network.swept(u * areas)
            viscous = self._viscous(fluxes / areas)
            residual = force + areas * network.drops(p) - viscous
            scale, energy = self._scale[:size], network.dot(fluxes / areas, viscous)
            terms = residual * scale, force * scale, fluxes / areas / scale
            left, load, own = (np.array([network.dot(each, each) ** 0.5]) for each in terms)
            error = abs(network.dot(residual, self._cycle(residual))) / max(energy, 1e-300)
            unit = np.array([10 * abs(energy) ** 0.5])
            return Balanced(fluxes, _SAFETY * error**0.5, TrueResidual(left, unit, load, own))

        operators = self._multiply, self._precondition
        fluxes, steps = iterate(network, operators, _DEFAULTS, restart, candidate, rtol)
        power = network.dot(fluxes / areas, 2 * force - self._viscous(fluxes / areas))
        return Flow(self._on_faces(fluxes), x[size:].copy(), power, steps)

    def _viscous(self, u: Array) -> FloatArray:
        return self._matrix.times(u)

    def _smoothed(self, force: Array) -> FloatArray:
        """Return about the velocity that a force drives with no pressure, by two cycles."""
        u = self._cycle(force)
        return np.asarray(u + self._cycle(force - self._viscous(u)))

    def _multiply(self, x: Array) -> FloatArray:
        (u, p), network = np.split(x, [self._areas.size]), self._network
        forces = self._viscous(u) - self._areas * network.drops(p)
        return np.asarray(self._scale * np.r_[forces, network.outflow(self._areas * u)])

    def _precondition(self, residual: Array) -> FloatArray:
        forces, sources = np.split(residual / self._scale, [self._areas.size])
        p = sources / self._volumes + self._darcy(sources)
        return np.r_[self._cycle(forces + self._areas * self._network.drops(p)), p]

    def _on_faces(self, fluxes: Array) -> FloatArray:
        return Halo(self._layout, self._faces.ravel()).pull(fluxes).reshape(self._faces.shape)

    def _find_arcs(self) -> tuple[IntArray, IntArray]:
        """Number the faces, and return their voxels. Each voxel owns its upper faces."""
        lattice, voxels, dim = self._lattice, self._lattice.layout, len(self._beyond)
        owns = np.zeros((dim, 2, voxels.size), dtype=bool)
        for axis, (_, after) in enumerate(self._beyond):
            owns[axis, 1] = after >= 0
            if axis == self._open:
                owns[axis] |= [lattice.at_end(axis, step) for step in (-1, 1)]
        self._layout = Layout.of(voxels.comm, int(owns.sum()))
        self._faces = np.full(owns.shape, -1)
        self._faces[owns] = self._layout.owned
        parts = []
        for axis, (before, after) in enumerate(self._beyond):
            lower, upper = self._faces[axis]
            np.maximum(lower, Halo(voxels, before.astype(np.int64)).pull(upper, -1), out=lower)
            width = lattice.width(axis)
            lengths = width / 2, (width + lattice.width(axis, 1) * (after >= 0)) / 2
            for side, ends in enumerate(((before, voxels.owned), (voxels.owned, after))):
                columns = (
                    *ends,
                    self._volumes / width,
                    lengths[side],
                    np.full(width.size, axis, np.int8),
                )
                parts.append([each[owns[axis, side]] for each in columns])
        tails, heads, self._areas, self._lengths, self._axes = map(
            np.concatenate, zip(*parts, strict=True)
        )
        return tails, heads

    def _laplacians(self) -> Rows:
        """Return the viscous matrix. Each voxel gives its terms to the rows of its own faces."""
        lattice, voxels, layout, blocks = self._lattice, self._lattice.layout, self._layout, []
        halos = [[Halo(voxels, each.astype(np.int64)) for each in pair] for pair in self._beyond]
        for axis, faces in enumerate(self._faces):
            along = self._volumes / lattice.width(axis) ** 2
            diagonal, columns, couplings = along.copy(), [faces[::-1]], [along]
            for across in (n for n in range(len(halos)) if n != axis):
                width = lattice.width(across)
                for step, other, halo in zip(
                    (-1, 1), self._beyond[across], halos[across], strict=True
                ):
                    distance = (width + lattice.width(across, step) * (other >= 0)) / 2
                    weight = self._volumes / (2 * width * distance)
                    if across == self._open:
                        weight[lattice.at_end(across, step)] = 0
                    diagonal += weight
                    columns.append(halo.pull(faces.T, -1).T)
                    couplings.append(weight)
            for side, rows in enumerate(faces):
                ids = np.column_stack([rows, *(each[side] for each in columns)])
                values = np.column_stack([diagonal, *(-each for each in couplings)])
                used = (ids >= 0) & (rows >= 0)[:, None]
                entries = Entries(
                    np.broadcast_to(rows[:, None], ids.shape)[used], ids[used], values[used]
                )
                blocks.append(entries.owned_rows(layout, layout.total))
        return Rows.of(sum(blocks[1:], blocks[0]), layout)
