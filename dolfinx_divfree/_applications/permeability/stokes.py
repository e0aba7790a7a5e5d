"""Stokes flow through voxels, by the staggered (marker-and-cell) scheme.

The equations are ``-laplace u + grad p = f`` and ``div u = 0``, with no slip on the solid. The
scheme is RT of degree 1 with the vertex rule, and a penalty of ``1 / h`` on the tangential jumps;
``2 / h`` at a wall. Its matrix is a Laplacian on the faces of each axis. GMRES solves the saddle
point with a block triangle: a multigrid cycle for the fluxes, and for the pressure the inverse mass
plus that of a Darcy problem, whose permeability is what a uniform force drives.
"""

import numpy as np

from dolfinx_divfree._applications.permeability.lattice import Lattice
from dolfinx_divfree._applications.permeability.network import Balanced, Flow, Network, iterate
from dolfinx_divfree._arrays import Array, FloatArray, IntArray
from dolfinx_divfree._linalg.evidence import TrueResidual
from dolfinx_divfree._linalg.multigrid.cycle import multigrid_operator
from dolfinx_divfree._linalg.sparse import Entries, Rows
from dolfinx_divfree._parallel.exchange import Halo, Layout

_DEFAULTS: dict[str, object] = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 40,
    "ksp_max_it": 2000,
    "ksp_pc_side": "right",
}
_SAFETY = 1.5
"""By how much a cycle may underrate the energy norm of the error that a residual causes."""
_RESIDUAL_SLACK = 10
"""The most by which the scaled residual of a sound iterate exceeds its error."""

type _Neighbours = list[list[IntArray]]


class StokesVoxels:
    """Every method is collective.

    A vector holds the normal velocities on the owned faces, axis by axis, and then the pressures
    in the owned voxels. The faces are the arcs of a :class:`Network`.
    """

    def __init__(self, lattice: Lattice, open_axis: int | None) -> None:
        """Take the axis whose two ends are free of stress."""
        self._lattice = lattice
        self._open_axis = open_axis
        self._volumes = lattice.volumes()
        # For each axis, the global voxel before each owned one and after it, or -1.
        neighbours = [
            [lattice.neighbours(axis, step) for step in (-1, 1)]
            for axis in range(len(lattice.widths))
        ]
        tails, heads = self._number_faces(neighbours)
        self._matrix = self._laplacians(neighbours)
        del neighbours
        self._cycle = multigrid_operator(self._matrix)
        diagonal = self._matrix.matrix.diagonal()
        areas = self._areas
        self._network = Network(lattice.layout, tails, heads, diagonal / areas**2)
        self._scale = np.r_[diagonal, self._volumes] ** -0.5
        # The Darcy problem's conductances are the fluxes that a unit gradient drives by itself.
        speeds = np.abs(self._smoothed(self._lengths * areas))
        conductances = np.maximum(areas * speeds / self._lengths, areas**2 / diagonal)
        self._darcy, _ = self._network.cycle(conductances)

    def solve(self, axis: int, rtol: float) -> Flow:
        """Return the flow of unit viscosity that a unit body force along an axis drives."""
        network = self._network
        areas = self._areas
        faces = areas.size
        force = self._lengths * areas * (self._axes == axis)
        x = np.zeros(self._scale.size)

        def restart(change: Array) -> FloatArray:
            x[:] += change
            return np.asarray(self._scale * np.pad(force, (0, x.size - faces)) - self._multiply(x))

        def candidate(change: Array) -> Balanced:
            return self._balanced(x + change, force)

        operators = self._multiply, self._precondition
        fluxes, steps = iterate(network, operators, _DEFAULTS, restart, candidate, rtol)
        # This functional is stationary at the solution, so its error is the square of the flow's.
        power = network.dot(fluxes / areas, 2 * force - self._viscous(fluxes / areas))
        return Flow(self._on_faces(fluxes), x[faces:].copy(), power, steps)

    def _balanced(self, x: Array, force: FloatArray) -> Balanced:
        """Return a vector's swept fluxes, with the estimate of their error that a cycle gives."""
        network = self._network
        areas = self._areas
        u, p = np.split(x, [areas.size])
        fluxes = network.swept(u * areas)
        u = fluxes / areas
        viscous = self._viscous(u)
        residual = force + areas * network.drops(p) - viscous
        energy = network.dot(u, viscous)
        error_squared = abs(network.dot(residual, self._cycle(residual))) / max(energy, 1e-300)

        def norm(values: Array) -> FloatArray:
            return np.array([network.dot(values, values) ** 0.5])

        scale = self._scale[: areas.size]
        unit = np.array([_RESIDUAL_SLACK * abs(energy) ** 0.5])
        true_residual = TrueResidual(
            norm(residual * scale), unit, norm(force * scale), norm(u / scale)
        )
        return Balanced(fluxes, _SAFETY * error_squared**0.5, true_residual)

    def _viscous(self, u: Array) -> FloatArray:
        return self._matrix.times(u)

    def _smoothed(self, force: Array) -> FloatArray:
        """Return about the velocity that a force drives with no pressure, by two cycles."""
        u = self._cycle(force)
        return np.asarray(u + self._cycle(force - self._viscous(u)))

    def _multiply(self, x: Array) -> FloatArray:
        network = self._network
        u, p = np.split(x, [self._areas.size])
        forces = self._viscous(u) - self._areas * network.drops(p)
        return np.asarray(self._scale * np.r_[forces, network.outflow(self._areas * u)])

    def _precondition(self, residual: Array) -> FloatArray:
        forces, sources = np.split(residual / self._scale, [self._areas.size])
        p = sources / self._volumes + self._darcy(sources)
        return np.r_[self._cycle(forces + self._areas * self._network.drops(p)), p]

    def _on_faces(self, fluxes: Array) -> FloatArray:
        return Halo(self._layout, self._faces.ravel()).pull(fluxes).reshape(self._faces.shape)

    def _number_faces(self, neighbours: _Neighbours) -> tuple[IntArray, IntArray]:
        """Number the faces that fluid may pass, and return the voxels before and after the owned.

        Each voxel owns its upper faces, and a lower one at an open end. This also finds each owned
        face's area, its axis, and the length between the centres on its two sides.
        """
        lattice = self._lattice
        voxels = lattice.layout
        owns = np.zeros((len(neighbours), 2, voxels.size), dtype=bool)  # By axis, side and voxel.
        for axis, (_, after) in enumerate(neighbours):
            owns[axis, 1] = after >= 0
            if axis == self._open_axis:
                owns[axis] |= [lattice.at_end(axis, step) for step in (-1, 1)]
        self._layout = Layout.of(voxels.comm, int(owns.sum()))
        self._faces = np.full(owns.shape, -1)
        self._faces[owns] = self._layout.owned

        groups = []
        for axis, (before, after) in enumerate(neighbours):
            lower, upper = self._faces[axis]
            np.maximum(lower, Halo(voxels, before.astype(np.int64)).pull(upper, -1), out=lower)
            width = lattice.width(axis)
            areas = self._volumes / width
            axes = np.full(width.size, axis, np.int8)
            to_next_centre = (width + lattice.width(axis, 1) * (after >= 0)) / 2
            of_lower = before, voxels.owned, areas, width / 2, axes
            of_upper = voxels.owned, after, areas, to_next_centre, axes
            groups.append([each[owns[axis, 0]] for each in of_lower])
            groups.append([each[owns[axis, 1]] for each in of_upper])
        joined = (np.concatenate(each) for each in zip(*groups, strict=True))
        tails, heads, self._areas, self._lengths, self._axes = joined
        return tails, heads

    def _laplacians(self, neighbours: _Neighbours) -> Rows:
        """Return the viscous matrix. Each voxel gives its terms to the rows of its own faces."""
        lattice = self._lattice
        layout = self._layout
        halos = [
            [Halo(lattice.layout, each.astype(np.int64)) for each in pair] for pair in neighbours
        ]
        parts = []
        for axis, faces in enumerate(self._faces):
            # A voxel's two faces on this axis are tied to each other...
            along = self._volumes / lattice.width(axis) ** 2
            diagonal = along.copy()
            columns = [faces[::-1]]
            couplings = [along]
            # ...and each to the like face of the voxels beside it, or to a wall.
            for across in (n for n in range(len(neighbours)) if n != axis):
                width = lattice.width(across)
                for step, other, halo in zip(
                    (-1, 1), neighbours[across], halos[across], strict=True
                ):
                    distance = (width + lattice.width(across, step) * (other >= 0)) / 2
                    weight = self._volumes / (2 * width * distance)
                    if across == self._open_axis:
                        weight[lattice.at_end(across, step)] = 0
                    diagonal += weight
                    columns.append(halo.pull(faces.T, -1).T)
                    couplings.append(weight)
            values = np.column_stack([diagonal, *(-each for each in couplings)])
            for side, rows in enumerate(faces):
                ids = np.column_stack([rows, *(each[side] for each in columns)])
                exists = (ids >= 0) & (rows >= 0)[:, None]
                row_ids = np.broadcast_to(rows[:, None], ids.shape)
                entries = Entries(row_ids[exists], ids[exists], values[exists])
                parts.append(entries.owned_rows(layout, layout.total))
        return Rows.of(sum(parts[1:], parts[0]), layout)
