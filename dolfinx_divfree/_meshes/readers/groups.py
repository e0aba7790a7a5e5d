"""A file's groups as numbered and named sets of the cells' entities. Serial.

A file lists a group's elements by their nodes, and DOLFINx numbers facets and edges only once the
mesh is distributed. So each group is recorded on the cells, which carry it to their ranks. Entities
are compared by the hashes of their vertices. Groups may overlap, so an entity's label is not one
group's number but that of its *class*: of the entities that are in just the same groups.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np

from dolfinx_divfree._arrays import Array, IntArray, ranges
from dolfinx_divfree._meshes.readers.cell_data import TAG_LIMIT
from dolfinx_divfree._meshes.readers.raw_mesh import SHAPES, Group, RawMesh, entity_hashes


@dataclass(frozen=True)
class Labels:
    """The groups of one dimension.

    Attributes:
        classes: The class of each entity of each cell, shape ``(cells, entities of a cell)``.
            Class 0 is in no group.
        numbers: The numbers of the groups of each class. The first is the one to show where only
            one can be: that of the file's first array of tags, and then of the smallest group.
    """

    classes: IntArray
    numbers: list[list[int]]


@dataclass(frozen=True)
class _NumberedGroup:
    """A group as the user will see it.

    Attributes:
        number: Unique in its dimension.
        name: Empty if it has none.
        source: As in ``Group``.
        members: The hashes of its entities.
        is_alias: Whether this is a second number of a group, which is not the one to show.
    """

    number: int
    name: str
    source: str
    members: Array
    is_alias: bool = False


def label_entities(
    raw: RawMesh, shape: str, cells: IntArray, exterior_facets: IntArray
) -> tuple[dict[int, Labels], dict[str, tuple[int, int]]]:
    """Return the labels of each dimension with groups, and each name's dimension and number.

    Args:
        raw: The file's content.
        shape: The shape of the cells.
        cells: The nodes of each, as indices into ``raw.points``.
        exterior_facets: Likewise the vertices of each facet on the boundary.
    """
    entity_vertices = basix.topology(basix.CellType[shape])
    members = _members(raw, SHAPES[shape].dim - 1, exterior_facets)
    labels = {}
    names: dict[str, tuple[int, int]] = {}
    for dim in sorted(members, reverse=True):
        groups = list(_numbered(_without_duplicates(members[dim])))
        labels[dim] = _classify(entity_hashes(cells[:, entity_vertices[dim]]), groups)
        for group in groups:
            if group.name:
                suffixes = "", f" ({dim}D)", f" ({dim}D, {group.number})"
                suffix = next(each for each in suffixes if group.name + each not in names)
                names[group.name + suffix] = dim, group.number
    return labels, names


def _members(
    raw: RawMesh, facet_dim: int, exterior_facets: IntArray
) -> dict[int, dict[Group, list[Array]]]:
    """Return by dimension and by group the hashes of its entities, in several parts.

    A set of nodes stands for the ``exterior_facets`` that it covers, or else for its vertices.
    """
    members: dict[int, dict[Group, list[Array]]] = defaultdict(lambda: defaultdict(list))
    for block in raw.elements:
        if block.group and len(block.nodes):
            members[block.dim][block.group].append(entity_hashes(block.vertices))
    for group, nodes in raw.node_sets.items():
        covered = exterior_facets[np.isin(exterior_facets, nodes).all(axis=1)]
        if len(covered):
            members[facet_dim][group].append(entity_hashes(covered))
        else:
            members[0][group].append(entity_hashes(nodes[:, None]))
    return members


def _without_duplicates(members: dict[Group, list[Array]]) -> dict[Group, Array]:
    """Return each group's hashes. A group with no number is dropped if it repeats its namesake."""
    distinct: dict[Group, Array] = {}
    first_of_name: dict[str | None, Array] = {}
    for group, parts in members.items():
        hashes = np.unique(np.concatenate(parts))
        namesake = first_of_name.setdefault(group.name, hashes)
        if namesake is hashes or group.number is not None or not np.array_equal(namesake, hashes):
            distinct[group] = hashes
    return distinct


def _numbered(groups: dict[Group, Array]) -> Iterator[_NumberedGroup]:
    """Yield the groups of one dimension in the file's order, with their final numbers and names."""
    numbers = _unique_numbers(list(groups))
    spare_numbers = itertools.count(max(0, *numbers) + 1)
    has_many_sources = len({group.source for group in groups}) > 1
    for (group, members), number in zip(groups.items(), numbers, strict=True):
        name = group.name or ""
        if not name and (number < 0 or (has_many_sources and group.source)):
            name = f"{group.source or 'family'} {group.number}"
        if number >= 0:
            yield _NumberedGroup(number, name, group.source, members)
        else:
            # A measure takes no negative number, so the group gets a second one. That is the one
            # to show if the file names the group, since the name leads to it.
            is_named = bool(group.name)
            yield _NumberedGroup(number, "", group.source, members, is_alias=is_named)
            spare = next(spare_numbers)
            yield _NumberedGroup(spare, name, group.source, members, is_alias=not is_named)


def _unique_numbers(groups: list[Group]) -> list[int]:
    """Return each group's own number, or a new one if it has none or an earlier group has that."""
    usable = {
        group.number
        for group in groups
        if group.number is not None and abs(group.number) < TAG_LIMIT
    }
    new_numbers = (number for number in itertools.count(1) if number not in usable)
    unclaimed = set(usable)
    numbers = []
    for group in groups:
        if group.number in unclaimed:
            unclaimed.remove(group.number)
            numbers.append(group.number)
        else:
            numbers.append(next(new_numbers))
    return numbers


def _classify(entities: Array, groups: list[_NumberedGroup]) -> Labels:
    """Return the labels of the cells' entities, whose hashes are ``entities``.

    This is partition refinement. All start in class 0, and each group in turn splits its members
    off from every class that it meets.
    """
    sources = list(dict.fromkeys(group.source for group in groups))
    by_priority = sorted(
        groups, key=lambda group: (group.is_alias, sources.index(group.source), group.members.size)
    )
    order = np.argsort(entities, axis=None)
    sorted_hashes = entities.ravel()[order]
    classes = np.zeros(order.size, np.int32)
    numbers: list[list[int]] = [[]]
    for group in by_priority:
        starts = np.searchsorted(sorted_hashes, group.members)
        stops = np.searchsorted(sorted_hashes, group.members, "right")
        in_group = order[ranges(starts, stops - starts)]
        old_classes, new_classes = np.unique(classes[in_group], return_inverse=True)
        classes[in_group] = len(numbers) + new_classes
        numbers += [[*numbers[old], group.number] for old in old_classes]
    return Labels(classes.reshape(entities.shape), numbers)
