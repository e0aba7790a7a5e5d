"""The modes at one degree of solid and fluid, with their fields recovered from the eigenvectors.

An eigenvector gives the *state*: the solid's dofs, and any unknowns of the fluid's own. The fluid's
displacement follows from that by a solve, and its pressure by a sweep along the dual tree.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_divfree._applications.hydroelastic.pencil import StatePencil
from dolfinx_divfree._arrays import Array, FloatArray, ScalarArray


@dataclass(frozen=True)
class ModeShapes:
    """Modes of unit modal mass, in ascending order. Each array has a row for each mode.

    The last three have no columns for a dry solid.

    Attributes:
        pencil: Their eigenproblem.
        frequencies: Their angular frequencies.
        states: Their owned states.
        displacements: The fluid's displacements, on its local dofs.
        momenta: The fluid's mass matrix times those.
        pressures: The factors of the pressure in each of the fluid's owned cells.
    """

    pencil: StatePencil
    frequencies: FloatArray
    states: ScalarArray
    displacements: ScalarArray
    momenta: ScalarArray
    pressures: ScalarArray

    @classmethod
    def of(cls, pencil: StatePencil, frequencies: FloatArray, vectors: Array) -> Self:
        """Return the modes of some eigenvectors ``w``, which have ``w^H K w = 1``. Collective."""
        if pencil.solid_stiffness:
            # A thin wall's bending energy is a small difference of K's large entries. So take the
            # Rayleigh quotient anew, more accurately. It has only the square of the vectors' error.
            corrections = pencil.solid_stiffness.energy_corrections(vectors[:, : pencil.solid_size])
            energy_norms = np.sqrt(1 + corrections)
            frequencies = frequencies * energy_norms
            vectors = vectors / energy_norms[:, None]
        order = np.argsort(frequencies, kind="stable")
        frequencies = frequencies[order]
        # The vectors have the mass 1 / omega^2, and these have unit mass.
        vectors = frequencies[:, None] * vectors[order]
        states = pencil.projection.project(vectors)
        fluid = pencil.fluid
        if fluid is None:
            return cls(pencil, frequencies, states, *3 * [states[:, :0]])

        displacements, momenta = fluid.follow(states)
        pressures = []
        for frequency, vector, solid_momentum, momentum in zip(
            frequencies, vectors, pencil.solid_mass(states), momenta, strict=True
        ):
            # The fluid's momentum equation gives the pressure up to a constant in each chamber. The
            # balance of forces on the states gives those constants.
            pressure = -(frequency**2) * fluid.potential(momentum)
            inertia = frequency**2 * (solid_momentum + fluid.force(momentum))
            constants = pencil.projection.chamber_pressures(vector, inertia)
            pressure[:, 0] += pencil.cell_in_chamber @ constants
            pressures.append(pressure)
        return cls(pencil, frequencies, states, displacements, momenta, np.array(pressures))

    @property
    def solid_dofs(self) -> ScalarArray:
        """The solid's owned dofs in each mode."""
        return self.states[:, : self.pencil.solid_size]

    def only(self, modes: slice) -> Self:
        """Return some consecutive ones of the modes."""
        arrays = self.frequencies, self.states, self.displacements, self.momenta, self.pressures
        return type(self)(self.pencil, *(array[modes] for array in arrays))
