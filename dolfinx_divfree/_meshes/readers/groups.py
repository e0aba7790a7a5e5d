"""A file's elements as cells, and its groups as numbered sets of their entities."""

from collections import defaultdict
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
        numbers: The numbers of the groups of each class.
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
            numbers = _numbers(list(members[d]))
            labels[d] = _labels(
                keys(cells[:, topology[d]]), dict(zip(numbers, members[d].values(), strict=True))
            )
            for group, number in zip(members[d], numbers, strict=True):
                choices = group.name, f"{group.name} ({d}D)", f"{group.name} ({d}D, {number})"
                if group.name:
                    names[next(str(each) for each in choices if each not in names)] = d, number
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


def _labels(entities: Array, groups: dict[int, list[Array]]) -> Labels:
    """Return the labels of entities with these keys, given the keys of each group's members."""
    order = np.argsort(entities, axis=None)
    known, classes, numbers = entities.ravel()[order], np.zeros(order.size, np.int32), [list[int]()]
    for number, parts in groups.items():
        wanted = np.unique(np.concatenate(parts))
        starts = np.searchsorted(known, wanted)
        slots = order[ranges(starts, np.searchsorted(known, wanted, "right") - starts)]
        before, index = np.unique(classes[slots], return_inverse=True)
        classes[slots] = len(numbers) + index
        numbers += [[*numbers[each], number] for each in before]
    return Labels(classes.reshape(entities.shape), numbers)
