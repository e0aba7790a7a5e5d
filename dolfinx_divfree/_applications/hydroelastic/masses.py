"""How much of the mass each mode takes with it, when the base is shaken along an axis."""

import numpy as np

from dolfinx_divfree._applications.hydroelastic.admissible import pseudo_inverse
from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import Array, FloatArray, Operator, ScalarArray
from dolfinx_divfree._linalg.matrices import multiply


class Shaking:
    """A translation of solid and fluid together, with the clamps and any rigid walls.

    Construction and every method are collective.
    """

    def __init__(self, solid: Solid | None, fluid: Fluid, fluid_mass: float) -> None:
        """Take the two media, and this rank's share of the fluid's mass."""
        dim, self._comm, self._fluid = fluid.dofs.complex.dim, fluid.dofs.comm, fluid
        self._pushes, self._solid = fluid.pushes(), np.empty((dim, 0))
        if solid:
            translations = np.tile(np.eye(dim), solid.nodes.layout.size)
            self._solid = np.array([multiply(solid.mass, each).real for each in translations])
        self._whole: float = self._comm.allreduce(fluid_mass + self._solid[0].sum())

    def participation(self, states: Array, displacements: Array) -> ScalarArray:
        """Return the momentum along each axis (columns) of states and their fluid (rows)."""
        owned = self._fluid.dofs.numbering.layout.size
        own = states[:, : self._solid.shape[1]] @ self._solid.T
        own = own + displacements[:, :owned] @ self._pushes[:, :owned].T
        return np.asarray(self._comm.allreduce(own).conj())

    def movable_mass(self, loose: FloatArray, mass: Operator) -> FloatArray:
        """Return for each axis the whole mass, less that of all modes whose frequency is zero.

        Those are the fluid's circulations, which include the sloshing if there is no gravity, and
        the ``loose`` rigid motions, by column. The base has no hold on them.
        """
        none = np.zeros((len(self._pushes), self._solid.shape[1]))
        circulations = np.array([self._fluid.circulating(each) for each in self._pushes])
        left = self._whole - self.participation(none, circulations).diagonal().real
        if loose.shape[1]:
            momenta = self.participation(loose.T, self._fluid.follow(loose.T)[0]).real
            gram = self._comm.allreduce(mass(loose.T).real @ loose)
            left -= np.einsum("ia,ij,ja->a", momenta, pseudo_inverse(gram), momenta)
        return np.asarray(left * (left > 1e-9 * self._whole))
