"""What the constraints on a divergence offer beyond the common interface."""

from abc import abstractmethod

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._spaces.bases.cavities import Cavities
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint, Targets


class Solenoidal(SpaceConstraint):
    """The constraint ``div u = source``. Every method is collective.

    The source of its targets is the divergence's moments in each owned cell.
    """

    membership = (
        "It must be divergence-free and zero on the dofs of bcs: subtract lift(source) from it, "
        "or project it."
    )

    @property
    @abstractmethod
    def cavities(self) -> Cavities:
        """Those of the mesh."""

    @abstractmethod
    def lift_with_cavities(self, targets: Targets, wanted: Array) -> ScalarArray:
        """Return the local dofs of a lift that has a given flux into each cavity."""

    @abstractmethod
    def strengths(self, u: Array) -> Array:
        """Return how much of each unit generator the local dofs of a member hold."""

    @abstractmethod
    def generator_loads(self) -> list[ScalarArray]:
        """Return a basis of the linear forms on the subspace that vanish on all curls."""
