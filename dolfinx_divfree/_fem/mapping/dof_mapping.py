"""The public matrices between DOLFINx's dofs and the Bernstein moments or weights of the papers.

With ``sigma_i`` the moments or weights and ``phi_j`` DOLFINx's basis functions, the matrix has the
entries ``sigma_i(phi_j)``. ``reference/functionals.py`` defines the ``sigma_i``, and
``cardinal.py`` computes the matrix and its inverse.
"""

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
    """The description of one moment or weight, as :meth:`DofMapping.describe` returns it.

    Attributes:
        dim: The dimension of the mesh entity that it belongs to.
        entity: The local index of that entity.
        vertices: The local indices of the entity's vertices, in the order of their global indices.
            The two fields below refer to positions in this tuple.
        multi_index: The multi-index of a moment's Bernstein polynomial, or of a weight's small
            simplex.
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

    A moment is an integral against a Bernstein polynomial over a vertex, edge, face or cell. A
    weight is a value, circulation, flux or integral on a small simplex: a copy of a vertex, edge,
    face or cell, scaled down to the lattice of equispaced Lagrange nodes. In either, the gradient
    is the incidence matrix of a graph, and in moments so is the divergence.

    An entity has as many moments or weights as it has dofs, so they are laid out like the dofs.
    Construction and the first use of each matrix are collective.

    Args:
        V: A Lagrange, N1curl, RT or DG space on triangles or tetrahedra.
        dofs: ``"moments"`` or ``"weights"``.
    """

    def __init__(self, V: fem.FunctionSpace, dofs: str = "moments") -> None:
        families = ("RT", "N1curl", "Lagrange", "DG")
        self._cardinal = CardinalDofs(Dofs(V, families, "DofMapping"), dofs)

    def __repr__(self) -> str:
        """Name the space and what its dofs are mapped to. Not collective."""
        return f"<DofMapping to {self._cardinal.kind}: {self._cardinal.dofs.summary()}>"

    @property
    def matrix(self) -> PETSc.Mat:
        """The AIJ matrix from DOLFINx's dofs to the moments or weights, on the current mesh."""
        self._cardinal.follow_geometry()
        return self._cardinal.forward

    @property
    def inverse(self) -> PETSc.Mat:
        """The inverse of :attr:`matrix`.

        Its columns are the cardinal functions, each of which has one moment or weight equal to 1
        and all others zero.
        """
        self._cardinal.follow_geometry()
        return self._cardinal.backward

    def describe(self, index: int) -> Functional:
        """Return what the moment or weight with a local index, owned or ghost, is."""
        num_local = len(self._locations)
        if not 0 <= index < num_local:
            raise IndexError(f"The local indices are 0 to {num_local - 1}, not {index}.")
        dim, entity, label_index = self._locations[index].tolist()
        label = self._cardinal.labels[dim][label_index]
        vertices = self._sorted_vertices(dim, entity)
        if self._cardinal.kind == "moments":
            return Functional(dim, entity, vertices, label.eta, label.across)
        return Functional(dim, entity, vertices, label.alpha, (0, *label.along))

    def _sorted_vertices(self, dim: int, entity: int) -> tuple[int, ...]:
        """Return the local vertices of a local entity, sorted by global index."""
        if dim == 0:
            return (entity,)
        complex = self._cardinal.dofs.complex
        vertices = complex.mesh.topology.connectivity(dim, 0).links(entity).tolist()
        global_indices = complex.numbering[0].ids
        return tuple(sorted(vertices, key=lambda vertex: global_indices[vertex]))

    @cached_property
    def _locations(self) -> IntArray:
        """By row, the dimension, local entity and label index of each local moment or weight."""
        locations = np.empty((self._cardinal.dofs.numbering.size, 3), dtype=np.int64)
        for dim in range(len(self._cardinal.labels)):
            indices = self._cardinal.of_entities(dim)
            entities, label_indices = np.indices(indices.shape)
            dims = np.full(indices.shape, dim)
            locations[indices] = np.stack([dims, entities, label_indices], axis=2)
        return locations
