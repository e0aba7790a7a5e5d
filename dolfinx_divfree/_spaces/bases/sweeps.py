"""The divergence and its transpose, inverted along a dual forest."""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.forest import Forest


class Sweeps:
    """Cell-local work plus one sweep, in place of a global solve. Every method is collective.

    The forest's nodes are the cells, then any cavities. Its arcs are free facets.

    Attributes:
        complex: The mesh.
        closed_roots: Which owned cells are the root of a piece that no flux can leave.
    """

    def __init__(self, dofs: FluxDofs, forest: Forest) -> None:
        self._dofs, self._forest, self.complex = dofs, forest, dofs.complex
        self._cells = slice(dofs.complex.num_cells)
        self._arcs = Halo(dofs.complex.facets.layout, forest.parent_arc)
        self.closed_roots: BoolArray = forest.parent_arc[self._cells] < 0

    def correct(self, u: Array, source: Array | float, cavity_flux: Array | None = None) -> None:
        """Change the local dofs ``u``, in place, so that their divergence is the source.

        Args:
            u: Local dofs, ghosts current. Only tree facets and cell interiors change.
            source: Moments in each owned cell, balanced in each closed piece.
            cavity_flux: Flux to add into each cavity.
        """
        dofs, forest, facets = self._dofs, self._forest, self._dofs.complex.facets
        defect = source - dofs.divergence(u)
        supply = self._on_nodes(defect[:, 0])
        if cavity_flux is not None and supply.size > len(defect):
            supply[len(defect) :] = -cavity_flux
        flow = forest.sweep_to_roots(supply)
        fluxes = self._arcs.push(forest.direction * flow, np.zeros(facets.layout.size, u.dtype))
        u[dofs.of_facets] += facets.extend(fluxes)[:, None] * dofs.reference.modes[:, 0]
        if dofs.reference.interior_dofs.size:
            defect = (source - dofs.divergence(u))[:, 1:] * dofs.complex.orientation[:, None]
            u[dofs.interior] += defect @ dofs.reference.interior_inverse.T
            dofs.numbering.update(u)

    def pressure(self, residual: Array) -> Array:
        """Return the ``p`` with ``(p, div v) = residual(v)`` for free ``v``, zero at closed roots.

        Args:
            residual: A linear form on the local dofs that vanishes on divergence-free fields.

        Returns:
            Coefficients of the orthogonal polynomials in each owned cell.
        """
        dofs, forest = self._dofs, self._forest
        pressure = np.zeros((self._cells.stop, len(dofs.reference.matrix)), dtype=residual.dtype)
        if dofs.reference.interior_dofs.size:
            interior = residual[dofs.interior] @ dofs.reference.interior_inverse
            pressure[:, 1:] = interior * dofs.complex.orientation[:, None]
            residual = residual - dofs.gradient(pressure)
        drop = residual[dofs.of_facets] @ dofs.reference.modes[:, 0]
        pressure[:, 0] = forest.sweep_from_roots(forest.direction * self._arcs.pull(drop))[
            self._cells
        ]
        return pressure

    def piece_sums(self, values: Array) -> Array:
        """Return, for each owned cell, the sum over its piece if that is closed, else zero."""
        sums = self._forest.sweep_to_roots(self._on_nodes(values))[self._cells]
        return self._forest.spread(self._on_nodes(sums))[self._cells]

    def piece_means(self, integrals: Array, volumes: Array) -> Array:
        """Return, for each owned cell, the mean over its piece if that is closed, else zero."""
        volume = self.piece_sums(volumes)
        return self.piece_sums(integrals) / np.where(volume > 0, volume, 1)

    def _on_nodes(self, values: Array) -> Array:
        return np.pad(values, (0, self._forest.nodes.size - values.size))
