"""The hybrid form of a problem: cells that each conserve mass, tied by facet pressures.

Each cell is solved in its own divergence-free basis, given the pressure on its facets. What is left
is a definite, Laplace-like system that asks the cells to agree on the flux between them.
"""

from functools import reduce

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs, Frame
from dolfinx_divfree._fem.hooks.tensors import CellSource
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.darcy.cells import CellProblems
from dolfinx_divfree._solvers.darcy.clusters import stiffness_grades
from dolfinx_divfree._solvers.darcy.multipliers import Multipliers


class HybridSystem:
    """A cell-wise definite form, condensed onto the facet pressures. Every method is collective.

    :meth:`update` must come first. It keeps all that the new data leave valid.

    Attributes:
        dofs: The space.
        fixed: Which local facets have a given flux.
        active: Which owned cells may carry any.
        cells: Their own problems.
        multipliers: The unknowns. Within a block, they pair with the facet modes.
        resistance: The energy of a unit flux through each local facet.
        shares: Each owned cell's part of the resistance of each of its facets.
        scale: The factor on the equations, so that no absolute tolerance in PETSc can matter.
        badly_shaped: The fraction of the active cells that are very stiff on some facet.
        matrix: The condensed matrix.
    """

    multipliers: Multipliers

    def __init__(
        self, dofs: FluxDofs, fixed: BoolArray, active: BoolArray, cells: CellProblems
    ) -> None:
        self.dofs, self.fixed, self.active, self.cells = dofs, fixed, active, cells
        self._grades: Array | None = None
        self._fixed_dofs = dofs.of_facets[fixed]

    def update(self, matrices: CellSource) -> None:
        """Take the form's current data."""
        dofs, complex, cells = self.dofs, self.dofs.complex, self.cells
        vars(self).pop("matrix", None)
        cells.update(matrices)
        with PETSc.Log.Event("DivFreeReduce"):
            sides = 1 / cells.conductances
            self.resistance = self.on_facets(sides)
            self.shares: FloatArray = sides / self.resistance[complex.cell_facets[: len(sides)]]
            self.scale = 1 / (largest(complex.comm, cells.conductances[self.active]) or 1.0)

            # At degree 1, coarsening copes with planes, and on boxes with lines too.
            planes = dofs.reference.facet_dofs.shape[1] > 1
            grades: Array = np.zeros(sides.shape, dtype=np.int8)
            if planes or complex.mesh.ufl_cell().is_simplex:
                grades = stiffness_grades(cells.resistances, cells.conductances)
            grades[~self.active] = 0
            counts = [np.count_nonzero(reduce(np.maximum, grades.T) > 1), self.active.sum()]
            self.badly_shaped = float(np.divide(*complex.comm.allreduce(np.array(counts))))
            known = self._grades is not None and np.abs(grades - self._grades).max(initial=0) < 2
            if anywhere(complex.comm, not known):
                self.multipliers = Multipliers(complex, self.fixed, self.active, grades, planes)
                self._grades = grades
            self.matrix = self.multipliers.assemble(cells, self.scale)

        back = np.linalg.inv(dofs.frames).transpose(0, 2, 1)
        # Any split of a facet's load will do. The more resistive side takes it with less error.
        self._shared = Frame(dofs, back, weights=self.shares)
        modes, blocks = back @ dofs.reference.to_modes.T, self.multipliers.local.indices
        self._outward = Frame(dofs, modes, blocks, signs=complex.outward)

    def multiply(self, pressures: Array, image: Array) -> None:
        """Set ``image`` to the present matrix times owned facet pressures."""
        self.matrix.multiply(pressures, image)

    def on_facets(self, sides: FloatArray) -> FloatArray:
        """Return, for each local facet, the sum of the values that its cells give it."""
        complex = self.dofs.complex
        total = np.zeros(complex.facets.size)
        np.add.at(total, complex.cell_facets[: len(sides)].ravel(), sides.ravel())
        return complex.facets.combine(total)

    def shared_load(self, load: Array) -> ScalarArray:
        """Return forces on the cells that sum to a linear form on the local dofs."""
        return self._shared.pull(load)

    def pressure_load(self, pressures: Array) -> ScalarArray:
        """Return minus the forces on the cells of these owned facet pressures."""
        local = self.multipliers.local.extend(pressures.reshape(-1, self.matrix.width))
        return self._outward.pull(local)

    def unloaded_field(self, source: Array | None, load: Array) -> ScalarArray:
        """Return the cells' solutions with no pressure on their facets.

        Args:
            source: The divergence's moments in each owned cell.
            load: The linear form on the local dofs.
        """
        forces, base = self.shared_load(load), None
        if source is not None and source.any():
            moments = source * self.dofs.complex.orientation[:, None]
            base = moments @ np.linalg.pinv(self.dofs.reference.matrix).T
            forces -= self.cells.stiffen(base.copy())
        return self.cells.respond(forces, base)

    def right_side(self, unloaded: Array, boundary: Array) -> ScalarArray:
        """Return the owned blocks' mismatch of fluxes, given the values of the fixed dofs."""
        if boundary.any():
            unloaded = unloaded - self.dofs.to_reference(boundary)
        blocks, width = self.multipliers.local, self.matrix.width
        total = self._outward.push(unloaded, np.zeros((blocks.size, width), dtype=SCALAR))
        return self.scale * blocks.reduce(total).ravel()

    def broken_field(self, unloaded: Array, pressures: Array) -> ScalarArray:
        """Return the cells' solutions for these owned facet pressures."""
        return self.cells.respond(self.pressure_load(pressures), unloaded, -1)

    def average(self, broken: Array, boundary: Array) -> ScalarArray:
        """Return local dofs near a broken field. The less resistive side of a facet gives way."""
        u = self.dofs.numbering.combine(self._shared.push(broken, self.dofs.zeros()))
        u[self._fixed_dofs] = boundary[self._fixed_dofs]
        return u

    def forces(self, broken: Array) -> ScalarArray:
        """Return ``a(broken, v)`` on the local dofs. The broken field is destroyed."""
        return self.dofs.assemble(self.cells.stiffen(broken))
