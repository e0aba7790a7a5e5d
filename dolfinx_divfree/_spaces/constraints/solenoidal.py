"""The constraint ``div u = source``, on any element: what it offers beyond the common interface.

Its multiplier is the pressure, in the DG space that holds the divergence. Both are kept cell by
cell, in orthogonal polynomials whose first is 1: a divergence by its moments against those, and a
pressure by its factors on them. ``divergence.py`` implements it for RT and BDM elements, and
``lagrange.py`` for Lagrange elements on a barycentric split.
"""

from abc import abstractmethod

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._fem.data.source import Source
from dolfinx_divfree._fem.data.walls import Walls
from dolfinx_divfree._fem.hooks.pressures import Pressures
from dolfinx_divfree._spaces.bases.cavities import Cavities
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint, Targets


class Solenoidal(SpaceConstraint):
    """The constraint ``div u = source``. Every method is collective.

    The source of its targets is the divergence's moments in each owned cell.

    Attributes:
        pressures: The polynomials of those moments.
        active: Which owned cells may carry flux.
        closed_roots: Marks one owned cell in each piece that no flux can leave.
        walls: Any slip walls of a Lagrange velocity.
    """

    pressures: Pressures
    active: BoolArray
    closed_roots: BoolArray
    walls: Walls | None = None
    is_solenoidal = True
    membership = (
        "It must be divergence-free and zero on the dofs of bcs: subtract lift(source) from it, "
        "or project it."
    )

    def slips(self, is_viscous: bool) -> bool:
        """Return whether there are slip walls. On H(div), any condition leaves the tangent free."""
        return bool(self.walls or (is_viscous and self.conditions.bcs))

    @property
    def slipping(self) -> BoolArray:
        """The dofs on slip walls. On H(div), those are all that are fixed."""
        if self.dofs.family != "vector Lagrange":
            return ~self.free
        return self.walls.on_wall & self.free if self.walls else super().slipping

    def drained(self, source: Source, boundary: Array) -> ScalarArray:
        """Return a source's moments, less what any of its sinks take, given the boundary values."""
        moments = source.moments()
        if source.sinks is None:
            return moments
        excess = self.piece_sums(moments[:, 0] - self.source_of(boundary)[:, 0])
        return np.asarray(moments - excess[:, None] * source.sinks)

    @abstractmethod
    def pressure_of(self, residual: Array) -> ScalarArray:
        """Return each owned cell's factors of the ``p`` with ``(p, div v) = residual(v)``."""

    @property
    @abstractmethod
    def cavities(self) -> Cavities:
        """The voids that the mesh encloses."""

    @abstractmethod
    def piece_sums(self, values: Array) -> Array:
        """Return for each owned cell the sum over its piece if that is closed, and otherwise 0."""

    @abstractmethod
    def lift_with_cavities(self, targets: Targets, wanted: Array) -> ScalarArray:
        """Return the local dofs of a lift that has a given flux into each cavity."""

    @abstractmethod
    def generator_coefficients(self, u: Array) -> Array:
        """Return how much of each unit generator the local dofs of a member hold."""

    @abstractmethod
    def generator_loads(self) -> list[ScalarArray]:
        """Return a basis of the linear forms on the subspace that vanish on all curls."""
