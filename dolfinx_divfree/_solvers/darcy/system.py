"""The hybridised mixed method for Darcy flow: a definite system for the pressures on the facets.

The problem is ``A u - B^T p = f`` and ``B u = g``, for an RT or BDM flux ``u``, the divergence
``B``, and a form ``A`` that is positive definite on each cell. Hybridisation gives each cell its
own copy of the flux, and ties the copies together by pressures ``lambda`` on the facets. See Arnold
and Brezzi, "Mixed and nonconforming finite element methods: implementation, postprocessing and
error estimates".

Each cell can then be solved by itself. Let ``N`` be the inverse of ``A`` on each cell's
divergence-free fields, let ``C`` sum the outflows of the cells at each facet, and let ``w_0`` be
the cells' flow for ``lambda = 0``. Then

    w = w_0 - N C^T lambda,        C N C^T lambda = C (w_0 - u_given),

where ``u_given`` has the fluxes that the boundary conditions give. The second equation says that
the cells agree on each flux. Its matrix is Hermitian and like a Laplacian: it is positive definite,
but for a constant on each closed piece. So CG with multigrid solves it.

``w`` is a *broken* field: an array of shape ``(owned cells, dofs)`` with each cell's own dofs, as
on the reference cell. It has the right divergence in each cell for any ``lambda``.

A cell's *conductance* at a facet is the flux that a unit pressure there drives into it. A facet is
*stiff* if that is far larger than at another of the cell's facets, as on top of a flat cell.
``facet_patches.py`` sorts that ratio into *grades* on a logarithmic scale, and joins stiff facets
into patches for the smoother.
"""

from functools import reduce

from petsc4py import PETSc

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.fluxes import FacetwiseMap, FluxDofs
from dolfinx_divfree._fem.hooks.tensors import CellSource
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._solvers.darcy.cells import CellProblems
from dolfinx_divfree._solvers.darcy.facet_patches import stiffness_grades
from dolfinx_divfree._solvers.darcy.multipliers import Multipliers

_RENUMBERING_GRADES = 2
"""The smoother's patches are made anew once a facet's stiffness has moved by this many grades. A
move by one grade may be a tiny change across a threshold."""


class HybridSystem:
    """The matrix ``C N C^T``, and the maps between the fluxes and the facet pressures.

    :meth:`update` must be called first. Every method is collective.

    Attributes:
        dofs: The RT or BDM space.
        fixed: Which local facets have a given flux.
        active: Which owned cells may carry flux.
        cells: The cells' local problems.
        multipliers: The numbering of the facet pressures. A facet has one for each of its basis
            functions.
        resistance: For each local facet, the inverse conductances of its cells, summed.
        shares: Each owned cell's fraction of that sum, of shape ``(cells, facets of a cell)``.
        scale: The factor on the equations that makes the greatest conductance 1, so that no
            absolute tolerance in PETSc can matter.
        badly_shaped_fraction: The fraction of all active cells with a facet above the first grade
            of stiffness, as flat cells have.
        matrix: ``scale C N C^T``.
    """

    multipliers: Multipliers
    matrix: SymmetricMatrix

    def __init__(
        self, dofs: FluxDofs, fixed: BoolArray, active: BoolArray, cells: CellProblems
    ) -> None:
        self.dofs = dofs
        self.fixed = fixed
        self.active = active
        self.cells = cells
        self._fixed_dofs = dofs.of_facets[fixed]
        # The grades of stiffness for which the multipliers were numbered.
        self._grades: Array | None = None

    def update(self, matrices: CellSource) -> None:
        """Take the form's current cell matrices, and assemble the matrix.

        The numbering of the multipliers is kept if the smoother's patches still suit the form.
        """
        dofs = self.dofs
        complex = dofs.complex
        cells = self.cells
        if hasattr(self, "matrix"):
            del self.matrix  # Free it before the new one is allocated.
        cells.update(matrices)
        with PETSc.Log.Event("DivFreeReduce"):
            side_resistances = 1 / cells.conductances
            self.resistance = self.on_facets(side_resistances)
            facets = complex.cell_facets[: len(side_resistances)]
            self.shares: FloatArray = side_resistances / self.resistance[facets]
            self.scale = 1 / (largest(complex.comm, cells.conductances[self.active]) or 1.0)
            self._update_multipliers()
            self.matrix = self.multipliers.assemble(cells, self.scale)

        # For each orientation of a facet, this takes a linear form on its global dofs to one on
        # its reference dofs.
        to_reference = np.linalg.inv(dofs.frames).transpose(0, 2, 1)
        # Any split of a facet's load will do. The more resistive side takes it with less error.
        self._load_splitting = FacetwiseMap(dofs, to_reference, weights=self.shares)
        # This is C^T, and its transpose C.
        self._pressure_to_cells = FacetwiseMap(
            dofs,
            to_reference @ dofs.reference.to_facet_basis.T,
            self.multipliers.local.indices,
            signs=complex.outward,
        )

    def multiply(self, pressures: Array, image: Array) -> None:
        """Set ``image`` to the current matrix times ``pressures``. Both are owned values."""
        self.matrix.multiply(pressures, image)

    def on_facets(self, sides: FloatArray) -> FloatArray:
        """Return the sum at each local facet of values for each facet of each owned cell."""
        complex = self.dofs.complex
        total = np.zeros(complex.facets.size)
        np.add.at(total, complex.cell_facets[: len(sides)].ravel(), sides.ravel())
        return complex.facets.combine(total)

    def split_load(self, load: Array) -> ScalarArray:
        """Return broken forces that assemble to ``load``, a linear form on the local dofs."""
        return self._load_splitting.pull(load)

    def pressure_load(self, pressures: Array) -> ScalarArray:
        """Return ``C^T lambda`` for owned facet pressures: minus the broken forces they exert."""
        local = self.multipliers.local.extend(pressures.reshape(-1, self.matrix.width))
        return self._pressure_to_cells.pull(local)

    def zero_pressure_field(self, source: Array | None, load: Array) -> ScalarArray:
        """Return ``w_0``, the broken field that solves each cell with no pressure on its facets.

        Args:
            source: ``g``, as the moments of the divergence in each owned cell, or ``None`` for 0.
            load: ``f``, as a linear form on the local dofs.
        """
        forces = self.split_load(load)
        lift = None
        if source is not None and source.any():
            moments = source * self.dofs.complex.orientation[:, None]
            lift = moments @ np.linalg.pinv(self.dofs.reference.matrix).T
            forces -= self.cells.multiply(lift.copy())
        return self.cells.apply_inverse(forces, lift)

    def right_side(self, w_0: Array, boundary: Array) -> ScalarArray:
        """Return the owned part of the right-hand side ``scale C (w_0 - u_given)``.

        Args:
            w_0: The broken field ``w_0``.
            boundary: ``u_given``: local dofs with the given values on the fixed facets.
        """
        if boundary.any():
            w_0 = w_0 - self.dofs.to_reference(boundary)
        numbering = self.multipliers.local
        mismatch = np.zeros((numbering.size, self.matrix.width), dtype=SCALAR)
        mismatch = self._pressure_to_cells.push(w_0, mismatch)
        return self.scale * numbering.reduce(mismatch).ravel()

    def broken_field(self, w_0: Array, pressures: Array) -> ScalarArray:
        """Return ``w = w_0 - N C^T lambda``, given ``w_0`` and the owned facet pressures."""
        return self.cells.apply_inverse(self.pressure_load(pressures), w_0, -1)

    def average(self, broken: Array, boundary: Array) -> ScalarArray:
        """Return the local dofs of a conforming field that is near a broken one.

        A facet gets the mean of its two fluxes, weighted by the cells' resistances. So the less
        resistive cell gives way, which costs least energy. A fixed facet gets its value from the
        local dofs ``boundary``.
        """
        u = self.dofs.numbering.combine(self._load_splitting.push(broken, self.dofs.zeros()))
        u[self._fixed_dofs] = boundary[self._fixed_dofs]
        return u

    def forces(self, broken: Array) -> ScalarArray:
        """Return the linear form ``a(broken, v)`` on the local dofs. ``broken`` is overwritten."""
        return self.dofs.assemble(self.cells.multiply(broken))

    def _update_multipliers(self) -> None:
        """Grade the cells' shapes, and number the multipliers anew if those have changed."""
        complex = self.dofs.complex
        cells = self.cells
        # Stiff facets join into lines across flat cells, and into planes across long ones. With one
        # multiplier on a facet, coarsening copes with planes, and on boxes with lines too.
        allow_planes = self.dofs.reference.facet_dofs.shape[1] > 1
        grades: Array
        if allow_planes or complex.mesh.ufl_cell().is_simplex:
            grades = stiffness_grades(cells.resistances, cells.conductances)
        else:
            grades = np.zeros(cells.conductances.shape, dtype=np.int8)
        grades[~self.active] = 0

        cell_grades = reduce(np.maximum, grades.T)
        counts = np.array([np.count_nonzero(cell_grades > 1), self.active.sum()])
        num_badly_shaped, num_active = allreduce(complex.comm, counts)
        self.badly_shaped_fraction = float(num_badly_shaped / num_active)

        is_outdated = (
            self._grades is None
            or np.abs(grades - self._grades).max(initial=0) >= _RENUMBERING_GRADES
        )
        if anywhere(complex.comm, is_outdated):
            self.multipliers = Multipliers(complex, self.fixed, self.active, grades, allow_planes)
            self._grades = grades
