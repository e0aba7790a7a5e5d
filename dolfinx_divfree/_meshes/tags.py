"""Tags whose groups may overlap, and carrying tags over to a mesh that was made from theirs.

:class:`GroupTags` is what ``read_mesh`` returns. :func:`transfer_meshtag` serves the meshes of
``barycentric_refine`` and ``periodic_mesh``. In both, a new cell is on the rank of its old one, so
each rank pairs the entities of its owned cells, and then shares the tags with the other ranks.
"""

from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.meshes import input_order
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._parallel.numbering import Numbering

PERIODIC_ORIGINS: WeakKeyDictionary[Mesh, tuple[Any, IntArray]] = WeakKeyDictionary()
"""For each periodic mesh, the topology that it was made from, and each owned cell's index there."""
_NUMBERS_SHOWN = 10
"""How many groups a ``repr`` lists."""


class GroupTags(MeshTags):
    """``MeshTags`` in which an entity may be in several groups.

    DOLFINx allows each entity one value, so ``values`` has the first that is listed for it.
    :meth:`find` knows them all, and the measures of forms go through that.

    Attributes:
        numbers: The numbers of all groups, ascending, and the same on every rank.
    """

    def __init__(self, mesh: Mesh, dim: int, entities: IntArray, values: Array) -> None:
        """Tag some entities. Collective.

        Args:
            mesh: Their mesh.
            dim: Their dimension.
            entities: Local indices in ascending order, each as often as it has groups.
            values: The number of the group for each of those entries.
        """
        is_first = np.diff(entities, prepend=-1) > 0
        super().__init__(
            compat.unwrapped(meshtags(mesh, dim, entities[is_first], values[is_first]))
        )
        self._further_entities = entities[~is_first]
        self._further_values = values[~is_first]
        self.numbers: Array = _distinct_values(mesh.comm, values)

    def __repr__(self) -> str:
        """Return the name, the groups, and how many local entities are tagged. Not collective."""
        numbers = ", ".join(map(str, self.numbers[:_NUMBERS_SHOWN]))
        if self.numbers.size > _NUMBERS_SHOWN:
            numbers += f" and {self.numbers.size - _NUMBERS_SHOWN} more"
        return (
            f"GroupTags(name={self.name!r}, dim={self.dim}, numbers=[{numbers}], "
            f"local_entities={self.indices.size})"
        )

    def find(self, value: int) -> IntArray:
        """Return the local entities of a group, ascending."""
        further = self._further_entities[self._further_values == value]
        return np.union1d(super().find(value), further)


def transfer_meshtag(
    meshtag: MeshTags,
    fine: Mesh,
    parent_cell: IntArray | None = None,
    parent_facet: IntArray | None = None,
) -> MeshTags:
    """Carry tags over to a refined mesh, or to a periodic one. Collective.

    This is ``dolfinx.mesh.transfer_meshtag`` for meshes with ghost cells too, which that refuses.
    A refined mesh takes tags on cells and facets, and a periodic one any. Where entities with
    different tags have been joined, the larger holds.

    Args:
        meshtag: Tags on the old mesh.
        fine: The first result of :func:`barycentric_refine`, or that of :func:`periodic_mesh`.
        parent_cell: The second result of :func:`barycentric_refine`.
        parent_facet: The third, which tags on facets need.
    """
    old_topology = meshtag.topology
    dim = meshtag.dim
    if parent_cell is None:
        new_entities, old_entities = _periodic_pairs(old_topology, dim, fine)
    else:
        new_entities, old_entities = _refined_pairs(
            old_topology, dim, fine, parent_cell, parent_facet
        )
    old_numbering = Numbering.of(fine.comm, old_topology.index_map(dim))
    new_numbering = Numbering.of(fine.comm, fine.topology.index_map(dim))

    taggings = _single_valued_taggings(fine.comm, meshtag)
    transferred = []
    for entities, values in taggings:
        is_tagged, values = _share_tags(old_numbering, entities, values)
        inherits = is_tagged[old_entities]
        is_tagged, values = _share_tags(
            new_numbering, new_entities[inherits], values[old_entities[inherits]]
        )
        transferred.append((np.flatnonzero(is_tagged).astype(np.int32), values[is_tagged]))
    entities, values = map(np.concatenate, zip(*transferred, strict=True))
    order = np.argsort(entities, kind="stable")
    if isinstance(meshtag, GroupTags) or len(taggings) > 1:
        tags = GroupTags(fine, dim, entities[order], values[order])
    else:
        tags = meshtags(fine, dim, entities[order], values[order])
    tags.name = meshtag.name
    return tags


def _single_valued_taggings(comm: MPI.Comm, meshtag: MeshTags) -> list[tuple[IntArray, Array]]:
    """Return lists of local entities with values, which together hold all groups. Collective.

    The first is the tags' own ``indices`` and ``values``. If groups overlap, each group follows.
    """
    taggings = [(meshtag.indices, meshtag.values)]
    if isinstance(meshtag, GroupTags):
        numbers = meshtag.numbers
    elif anywhere(comm, not np.diff(meshtag.indices).all()):  # Some entity is listed twice.
        numbers = _distinct_values(comm, meshtag.values)
    else:
        return taggings
    groups = {number: meshtag.find(number) for number in numbers}
    num_memberships = sum(members.size for members in groups.values())
    if anywhere(comm, num_memberships > np.unique(meshtag.indices).size):
        taggings += [(members, np.full(members.size, number)) for number, members in groups.items()]
    return taggings


def _distinct_values(comm: MPI.Comm, values: Array) -> Array:
    """Return the values that some rank has, ascending. Collective."""
    return np.asarray(allreduce(comm, np.unique(values), np.union1d))


def _periodic_pairs(old_topology: Any, dim: int, periodic: Mesh) -> tuple[IntArray, IntArray]:
    """Return the local entities of a periodic mesh's owned cells, and each one in the old mesh.

    Collective. The entities have the dimension ``dim``, and come once for each of their cells.
    """
    origin, old_cells = PERIODIC_ORIGINS.get(periodic, (None, np.empty(0, dtype=int)))
    if origin is not compat.unwrapped(old_topology):
        raise ValueError(
            "This mesh is not what periodic_mesh made of the mesh of the tags. For a refined mesh, "
            "pass parent_cell too; after both, carry the tags over one step at a time."
        )
    tdim = periodic.topology.dim
    if dim == tdim:
        return np.arange(old_cells.size), old_cells
    entities_per_cell = len(basix.topology(periodic.basix_cell())[dim])

    def entities_of(topology: Any, cells: slice | IntArray) -> IntArray:
        topology.create_connectivity(dim, tdim)
        topology.create_connectivity(tdim, dim)
        return topology.connectivity(tdim, dim).array.reshape(-1, entities_per_cell)[cells].ravel()

    new_entities = entities_of(periodic.topology, slice(old_cells.size))
    return new_entities, entities_of(old_topology, old_cells)


def _refined_pairs(
    old_topology: Any, dim: int, fine: Mesh, parent_cell: IntArray, parent_facet: IntArray | None
) -> tuple[IntArray, IntArray]:
    """Return the local cells or facets that lie in one of the old mesh, and that one. Collective.

    Args:
        old_topology: The topology of the mesh that was refined.
        dim: The dimension of the cells, or of the facets.
        fine: The refined mesh.
        parent_cell: As :func:`transfer_meshtag` takes it.
        parent_facet: Likewise.
    """
    tdim = fine.topology.dim
    if dim != tdim and (dim != tdim - 1 or parent_facet is None):
        raise ValueError("Only tags on cells can be carried over, or on facets with parent_facet.")
    rows = input_order(fine)  # Of each owned cell, in parent_cell.
    require(
        fine.comm,
        np.array_equal(np.sort(rows), np.arange(len(parent_cell)))
        and parent_cell.max(initial=-1) + 1 == old_topology.index_map(tdim).size_local,
        "The tags, the mesh and parent_cell do not belong together. Pass tags on the mesh that "
        "was refined, and then the results of barycentric_refine.",
    )
    parents = parent_cell[rows]
    if dim == tdim or parent_facet is None:
        return np.arange(rows.size), parents
    facets_per_cell = tdim + 1
    parent_sides = parent_facet.reshape(-1, facets_per_cell)[rows]
    cells, sides = np.nonzero(parent_sides >= 0)
    fine.topology.create_connectivity(dim, tdim)
    new_facets = fine.topology.connectivity(tdim, dim).array.reshape(-1, facets_per_cell)
    old_facets = old_topology.connectivity(tdim, dim).array.reshape(-1, facets_per_cell)
    return new_facets[cells, sides], old_facets[parents[cells], parent_sides[cells, sides]]


def _share_tags(numbering: Numbering, entities: IntArray, values: Array) -> tuple[Array, Array]:
    """Return for each local entity whether some rank tags it, and its largest value. Collective.

    Args:
        numbering: The numbering of the entities.
        entities: The local ones that this rank tags, perhaps several times.
        values: A value for each of those.
    """
    lower_bound = allreduce(numbering.layout.comm, values.min(initial=0), MPI.MIN)
    largest = np.full(numbering.size, lower_bound, dtype=values.dtype)
    np.maximum.at(largest, entities, values)
    return numbering.mark(entities), numbering.combine(largest, np.maximum)
