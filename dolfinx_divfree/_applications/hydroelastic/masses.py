"""Participation factors: how strongly each vibration mode responds when the base is shaken.

Let the clamps and any rigid walls move along the axis ``e``. For a mode with the displacement ``u``
and unit modal mass, the *participation factor* is its momentum along that axis::

    Gamma = integral of rho u . e over the solid and the fluid

and ``Gamma^2`` is its *effective mass*. Over all modes, the effective masses sum to the whole mass.
But the base has no hold on the modes of frequency zero. Without theirs, the sum is the mass that
the base can move, which gives the residual mass of the modes that were computed.

A *state* is the eigenproblem's unknown: the solid's owned dofs, followed by any of the fluid's own.
"""

import numpy as np

from dolfinx_divfree._applications.hydroelastic.admissible import pseudo_inverse
from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._parallel.messages import allreduce

_NEGLIGIBLE_MASS = 1e-9
"""A movable mass up to this share of the whole is taken for the round-off of a zero, such as that
of a free body."""


class BaseExcitation:
    """The inertial loads of a unit translation of solid and fluid together, along each axis.

    Construction and every method are collective.
    """

    def __init__(self, solid: Solid | None, fluid: Fluid) -> None:
        """Take the solid if there is one, and the fluid."""
        dim = fluid.dofs.complex.dim
        self._comm = fluid.dofs.comm
        self._fluid = fluid
        # Each load is a mass matrix times a translation, with a row for each axis. The fluid's is
        # on its local dofs, and the solid's on its owned dofs.
        self._fluid_loads = fluid.pushes()
        self._solid_loads = np.empty((dim, 0))
        if solid:
            translations = np.tile(np.eye(dim), solid.nodes.layout.size)
            self._solid_loads = np.array(
                [solid.momentum(translation).real for translation in translations]
            )
        solid_mass = self._solid_loads[0].sum()
        self._total_mass: float = allreduce(self._comm, fluid.cell_masses.sum() + solid_mass)

    def participation(self, states: Array, fluid_displacements: Array) -> ScalarArray:
        """Return the participation factors of some motions, with shape ``(motions, axes)``.

        Args:
            states: The motions' states, by row. Only the solid's dofs are read.
            fluid_displacements: Their local dofs in the fluid, by row.
        """
        solid_dofs = slice(self._solid_loads.shape[1])
        fluid_dofs = slice(self._fluid.dofs.numbering.layout.size)
        in_solid = states[:, solid_dofs] @ self._solid_loads.T
        in_fluid = fluid_displacements[:, fluid_dofs] @ self._fluid_loads[:, fluid_dofs].T
        return np.asarray(allreduce(self._comm, in_solid + in_fluid).conj())

    def movable_mass(self, rigid_modes: FloatArray, mass: Operator) -> FloatArray:
        """Return for each axis the whole mass, less the effective masses at frequency zero.

        The modes of frequency zero are the fluid's circulations, which include the sloshing if
        there is no gravity, and the rigid motions that the solid is free to make.

        Args:
            rigid_modes: The states of those rigid motions, by column.
            mass: Applies the mass matrix of solid and fluid to states by row.
        """
        # The effective mass of a subspace is the momentum of the translation's projection onto it.
        circulations = np.array(
            [self._fluid.solver.circulation(load) for load in self._fluid_loads]
        )
        solid_at_rest = np.zeros(self._solid_loads.shape)
        circulating_mass = self.participation(solid_at_rest, circulations).diagonal().real
        movable = self._total_mass - circulating_mass
        if rigid_modes.shape[1]:
            states = rigid_modes.T
            momenta = self.participation(states, self._fluid.follow(states)[0]).real
            gram = allreduce(self._comm, mass(states).real @ rigid_modes)
            movable -= np.einsum("ia,ij,ja->a", momenta, pseudo_inverse(gram), momenta)
        return np.asarray(movable * (movable > _NEGLIGIBLE_MASS * self._total_mass))
