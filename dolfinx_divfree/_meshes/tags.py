"""Tags whose groups may overlap, and carrying tags over to a mesh that was made from theirs."""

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
from dolfinx_divfree._parallel.exchange import anywhere, gather
from dolfinx_divfree._parallel.numbering import Numbering

SOURCES: WeakKeyDictionary[Mesh, tuple[Any, IntArray]] = WeakKeyDictionary()
"""For each periodic mesh, the topology that it was made from, and each owned cell's index there."""


class GroupTags(MeshTags):
    """Tags in which an entity may be in several groups. Construction is collective.

    DOLFINx allows each entity one value, so ``values`` has the first that is listed for it.
    :meth:`find` knows them all, and the measures of forms go through that.

    Attributes:
        numbers: Those of all groups, ascending, and the same on every rank.
    """

    def __init__(self, mesh: Mesh, dim: int, entities: IntArray, values: Array) -> None:
        """Take ascending local entities, each as often as it has groups, and those groups."""
        is_first = np.diff(entities, prepend=-1) > 0
        super().__init__(
            compat.unwrapped(meshtags(mesh, dim, entities[is_first], values[is_first]))
        )
        self._others = entities[~is_first], values[~is_first]
        self.numbers: Array = _numbers_in(mesh.comm, values)

    def find(self, value: int) -> IntArray:
        """Return the local entities of a group, ascending."""
        entities, values = self._others
        return np.union1d(super().find(value), entities[values == value])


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
    old, dim, comm = meshtag.topology, meshtag.dim, fine.comm
    if parent_cell is None:
        children, parents = _joined(old, dim, fine)
    else:
        children, parents = _refined(old, dim, fine, parent_cell, parent_facet)
    numberings = [Numbering.of(comm, each.index_map(dim)) for each in (old, fine.topology)]
    layers = [(meshtag.indices, meshtag.values)]
    # Where groups overlap, each takes a turn of its own too.
    has_groups = isinstance(meshtag, GroupTags)
    if has_groups or anywhere(comm, not np.diff(meshtag.indices).all()):
        numbers = meshtag.numbers if has_groups else _numbers_in(comm, meshtag.values)
        found = {number: meshtag.find(number) for number in numbers}
        if anywhere(comm, sum(map(len, found.values())) > np.unique(meshtag.indices).size):
            layers += [(members, np.full(members.size, n)) for n, members in found.items()]
    parts = []
    for layer in layers:
        tagged, values = _on_all_ranks(numberings[0], *layer)
        chosen = tagged[parents]
        tagged, values = _on_all_ranks(numberings[1], children[chosen], values[parents[chosen]])
        parts.append((np.flatnonzero(tagged).astype(np.int32), values[tagged]))
    entities, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(entities, kind="stable")
    kind = GroupTags if has_groups or len(layers) > 1 else meshtags
    tags = kind(fine, dim, entities[order], values[order])
    tags.name = meshtag.name
    return tags


def _numbers_in(comm: MPI.Comm, values: Array) -> Array:
    """Return the values that some rank has, ascending. Collective."""
    return np.unique(gather(comm, np.unique(values)))


def _joined(old: Any, dim: int, new: Mesh) -> tuple[IntArray, IntArray]:
    """Return the local entities of the owned cells, and the same in the old mesh."""
    source, order = SOURCES.get(new, (None, np.empty(0, dtype=int)))
    if source is not compat.unwrapped(old):
        raise ValueError(
            "This mesh is not what periodic_mesh made of the mesh of the tags. For a refined mesh, "
            "pass parent_cell too; after both, carry the tags over one step at a time."
        )
    top = new.topology.dim
    if dim == top:
        return np.arange(order.size), order
    width, lists = len(basix.topology(new.basix_cell())[dim]), []
    for topology, cells in ((new.topology, slice(order.size)), (old, order)):
        topology.create_connectivity(dim, top)
        topology.create_connectivity(top, dim)
        lists.append(topology.connectivity(top, dim).array.reshape(-1, width)[cells].ravel())
    return lists[0], lists[1]


def _refined(
    old: Any, dim: int, fine: Mesh, parent_cell: IntArray, parent_facet: IntArray | None
) -> tuple[IntArray, IntArray]:
    """Return the local cells or facets that lie in one of the old mesh, and that one."""
    top, comm = fine.topology.dim, fine.comm
    if dim != top and (dim != top - 1 or parent_facet is None):
        raise ValueError("Only tags on cells can be carried over, or on facets with parent_facet.")
    order = input_order(fine)
    require(
        comm,
        np.array_equal(np.sort(order), np.arange(len(parent_cell)))
        and parent_cell.max(initial=-1) + 1 == old.index_map(top).size_local,
        "The tags, the mesh and parent_cell do not belong together. Pass tags on the mesh that "
        "was refined, and then the results of barycentric_refine.",
    )
    children, parents = np.arange(order.size), parent_cell[order]
    if dim < top and parent_facet is not None:
        sides = parent_facet.reshape(-1, top + 1)[order]
        cell, side = np.nonzero(sides >= 0)
        fine.topology.create_connectivity(dim, top)
        children = fine.topology.connectivity(top, dim).array[cell * (top + 1) + side]
        parents = old.connectivity(top, dim).array[parents[cell] * (top + 1) + sides[cell, side]]
    return children, parents


def _on_all_ranks(numbering: Numbering, entities: IntArray, values: Array) -> tuple[Array, Array]:
    """Return which local entities some rank tags, and their values."""
    least = numbering.layout.comm.allgather(values.min(initial=0))
    every = np.full(numbering.size, min(least), dtype=values.dtype)
    np.maximum.at(every, entities, values)
    return numbering.mark(entities), numbering.combine(every, np.maximum)
