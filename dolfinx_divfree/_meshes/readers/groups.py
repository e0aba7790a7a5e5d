"""A file's elements as cells, and its groups as numbered sets of their entities."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import basix
import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray, IntArray, ranges
from dolfinx_divfree._meshes.readers.raw_mesh import SHAPES, Group, RawMesh, flattened, keys
from dolfinx_divfree._meshes.readers.reading import RefusalError


@dataclass(frozen=True)
class Labels:
    """The groups of one dimension. Entities that are in the same groups are of one *class*.

    Attributes:
        of_cells: The class of each entity of each cell. Class 0 is in no group.
        numbers: The numbers of the groups of each class. The first is the one to show where only
            one can be: that of the file's first array of tags, and then of the smallest group.
    """

    of_cells: IntArray
    numbers: list[list[int]]


@dataclass(frozen=True)
class Content:
    """A mesh that is ready to be distributed.

    Attributes:
        shape: That of its cells.
        points: Those that the cells use.
        cells: Their nodes, in the file's order of the cells.
        labels: By dimension, for those that have groups.
        names: The dimension and the number of each named group.
    """

    shape: str
    points: FloatArray
    cells: IntArray
    labels: dict[int, Labels]
    names: dict[str, tuple[int, int]]

    @classmethod
    def of(cls, raw: RawMesh) -> Self:
        """Check a file's content. Tagged elements that lie on no cell are left out."""
        shape, cells = _cells(raw)
        dim, topology = SHAPES[shape][0], basix.topology(basix.CellType[shape])
        used, numbered = np.unique(cells, return_inverse=True)
        if raw.points.shape[1] < dim or not (np.abs(raw.points[used]) < 1e100).all():
            raise RefusalError("its coordinates are missing or not finite; export it again")
        points = flattened(raw.points[used]) if dim == 2 else raw.points[used]

        facets = cells[:, topology[-2]]
        _, first, counts = np.unique(keys(facets), return_index=True, return_counts=True)
        if counts.max() > 2:
            raise RefusalError("three cells or more share a facet; remove those that overlap")
        members: dict[int, dict[Group, list[Array]]] = defaultdict(lambda: defaultdict(list))
        for each in raw.elements:
            if each.group and len(each.nodes):
                members[each.dim][each.group].append(keys(each.vertices))
        outer = facets.reshape(-1, facets.shape[2])[first[counts == 1]]
        for group, nodes in raw.node_sets.items():
            inside = outer[np.isin(outer, nodes).all(axis=1)]
            members[dim - 1 if len(inside) else 0][group].append(
                keys(inside if len(inside) else nodes[:, None])
            )

        labels, names = {}, {}
        for d in sorted(members, reverse=True):
            groups = _distinct(members[d])
            sources = [*dict.fromkeys(each.source for each in groups)]
            listed = sorted(
                _listed(groups, len(sources) > 1),
                key=lambda each: (each.is_alias, sources.index(each.source), each.members.size),
            )
            labels[d] = _labels(keys(cells[:, topology[d]]), {x.number: x.members for x in listed})
            for x in sorted(listed, key=lambda each: each.place):
                choices = x.name, f"{x.name} ({d}D)", f"{x.name} ({d}D, {x.number})"
                if x.name:
                    names[next(each for each in choices if each not in names)] = d, x.number
        return cls(shape, points, numbered.reshape(cells.shape), labels, names)


def _cells(raw: RawMesh) -> tuple[str, IntArray]:
    """Return the shape and the nodes of the cells, each once though it be in two groups."""
    dim = max((each.dim for each in raw.elements if len(each.nodes)), default=0)
    blocks = [each for each in raw.elements if each.dim == dim and len(each.nodes)]
    kinds = sorted({f"{each.shape} with {each.nodes.shape[1]} nodes" for each in blocks})
    if dim < 2:
        raise RefusalError(
            "it has no 2D or 3D cells; mesh the domain, and put it in any groups too"
        )
    if len(kinds) > 1:
        raise RefusalError(f"it mixes the cells {' and '.join(kinds)}; mesh it with one type")
    cells = np.vstack([each.nodes for each in blocks]).astype(np.int64)
    corners = cells[:, : SHAPES[blocks[0].shape][1]]
    if not np.diff(np.sort(corners), axis=1).all():
        raise RefusalError("a cell has one node twice, as collapsed ones do; mesh it with one type")
    return blocks[0].shape, cells[np.sort(np.unique(keys(corners), return_index=True)[1])]


@dataclass(frozen=True)
class _Listed:
    """A group with its final number and name, its place in the file, and its members' keys."""

    place: int
    number: int
    name: str
    source: str
    members: Array
    is_alias: bool = False


def _listed(groups: dict[Group, Array], has_many_sources: bool) -> Iterator[_Listed]:
    """Yield the groups. A measure takes no negative number, so those get a second one."""
    numbers = _numbers(list(groups))
    spare = itertools.count(max(0, *numbers) + 1)
    for place, ((group, members), number) in enumerate(zip(groups.items(), numbers, strict=True)):
        own = f"{group.source or 'family'} {group.number}"
        name = group.name or own * bool(number < 0 or (has_many_sources and group.source))
        if number < 0:
            yield _Listed(place, number, "", group.source, members, bool(group.name))
            yield _Listed(place, next(spare), name, group.source, members, not group.name)
        else:
            yield _Listed(place, number, name, group.source, members)


def _distinct(members: dict[Group, list[Array]]) -> dict[Group, Array]:
    """Return each group's keys. Groups with no number, one name and the same keys count once."""
    found: dict[Group, Array] = {}
    first: dict[str | None, Array] = {}
    for group, parts in members.items():
        own = np.unique(np.concatenate(parts))
        twin = first.setdefault(group.name, own)
        if twin is own or group.number is not None or not np.array_equal(twin, own):
            found[group] = own
    return found


def _numbers(groups: list[Group]) -> list[int]:
    """Return each group's own number, or a new one if it has none or an earlier group has that."""
    own = [None if g.number is None or abs(g.number) >= 2**31 else g.number for g in groups]
    numbers, seen, taken, new = [], set(), set(own), 0
    for number in own:
        while number is None or number in seen:
            new += 1
            number = None if new in taken else new
        seen.add(number)
        numbers.append(number)
    return numbers


def _labels(entities: Array, groups: dict[int, Array]) -> Labels:
    """Return the labels of entities with these keys, given the keys of each group's members."""
    order = np.argsort(entities, axis=None)
    known, classes, numbers = entities.ravel()[order], np.zeros(order.size, np.int32), [list[int]()]
    for number, wanted in groups.items():
        starts = np.searchsorted(known, wanted)
        slots = order[ranges(starts, np.searchsorted(known, wanted, "right") - starts)]
        before, index = np.unique(classes[slots], return_inverse=True)
        classes[slots] = len(numbers) + index
        numbers += [[*numbers[each], number] for each in before]
    return Labels(classes.reshape(entities.shape), numbers)
