"""The public face of the moments and weights."""

from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs


@dataclass(frozen=True)
class Functional:
    """What one moment or weight is.

    Attributes:
        dim: Dimension of the mesh entity that it belongs to.
        entity: Local index of that entity.
        vertices: Local indices of the entity's vertices, in the order of their global indices.
            The two fields below refer to positions in this tuple.
        multi_index: Of a moment's Bernstein polynomial, or of a weight's small simplex.
        direction: For a moment, the vertices whose barycentric gradients it holds. For a weight,
            the vertices of the simplex that its small simplex is parallel to.
    """

    dim: int
    entity: int
    vertices: tuple[int, ...]
    multi_index: tuple[int, ...]
    direction: tuple[int, ...]


class DofMapping:
    """The change from the dofs of a space to its Bernstein moments or its minimal weights.

    An entity has as many of those as it has dofs, so they are laid out like the dofs.
    Construction and the first use of each matrix are collective.

    Args:
        V: A Lagrange, N1curl, RT or DG space on triangles or tetrahedra.
        dofs: ``"moments"`` or ``"weights"``.
    """

    def __init__(self, V: fem.FunctionSpace, dofs: str = "moments") -> None:
        families = ("RT", "N1curl", "Lagrange", "DG")
        self._cardinal = CardinalDofs(Dofs(V, families, "DofMapping"), dofs)

    @property
    def matrix(self) -> PETSc.Mat:
        """The AIJ matrix from DOLFINx's dofs to the moments or weights, on the current mesh."""
        self._cardinal.follow_geometry()
        return self._cardinal.forward

    @property
    def inverse(self) -> PETSc.Mat:
        """Its inverse, whose columns are the cardinal functions."""
        self._cardinal.follow_geometry()
        return self._cardinal.backward

    def describe(self, index: int) -> Functional:
        """Return what the moment or weight with a local index, owned or ghost, is."""
        if not 0 <= index < len(self._places):
            raise IndexError(f"The local indices are 0 to {len(self._places) - 1}, not {index}.")
        dim, entity, number = self._places[index].tolist()
        complex, label = self._cardinal.dofs.complex, self._cardinal.labels[dim][number]
        vertices = complex.mesh.topology.connectivity(dim, 0).links(entity) if dim else [entity]
        vertices = tuple(sorted(map(int, vertices), key=complex.numbering[0].ids.__getitem__))
        if self._cardinal.kind == "moments":
            return Functional(dim, entity, vertices, label.eta, label.across)
        return Functional(dim, entity, vertices, label.alpha, (0, *label.along))

    @cached_property
    def _places(self) -> IntArray:
        """The dimension, entity and label of each local moment or weight."""
        places = np.empty((self._cardinal.dofs.numbering.size, 3), dtype=np.int64)
        for dim in range(len(self._cardinal.labels)):
            slots = self._cardinal.of_entities(dim)
            places[slots] = np.stack([np.full(slots.shape, dim), *np.indices(slots.shape)], axis=2)
        return places
