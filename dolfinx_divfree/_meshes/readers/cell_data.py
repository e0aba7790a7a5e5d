"""Which of a file's arrays on its elements are tags, and the groups that those make.

VTK and XDMF files have no groups, only named arrays. These may hold tags, results or ids, and only
their names and values tell which. The readers of those formats call :func:`groups_from_arrays`.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._meshes.readers.raw_mesh import Elements, Group

TAG_LIMIT = 2**31
"""DOLFINx's tags are 32-bit integers, so a tag's size is below this."""
_BOOKKEEPING = re.compile(r"vtk[A-Z]|(global|pedigree|original).*ids?$|med:|process_?id", re.I)
"""The names of arrays that VTK, ParaView and meshio add by themselves."""
_ID_NAME = re.compile(r"(.*(cell|elem|element)s?)?[_ :]?(ids?|index|indices|number|no)", re.I)
_FEW_GROUPS = 16
"""So many distinct values may be tags even if no two elements share one, as on a tiny mesh."""
_MOST_GROUPS = 1000
"""The most groups that an array after the first may make. Each group costs a pass of its own."""
_LEGACY_UNTAGGED = 2.0**64
"""Legacy FEniCS gives the largest unsigned number to an entity with no tag. It rounds to this."""


def indices_by_value(values: Array) -> Iterator[tuple[int, IntArray]]:
    """Yield each whole number of an array, ascending, with the flat indices where it stands."""
    values = values.ravel()
    order = np.argsort(values, kind="stable")
    numbers, starts = np.unique(values[order], return_index=True)
    return zip(map(int, numbers), np.split(order, starts[1:]), strict=False)


def groups_from_arrays(
    blocks: Sequence[Elements], arrays: Mapping[str, Array], is_for_tags: bool = False
) -> Iterator[Elements]:
    """Yield the elements of each group. Each array of tags makes groups of its own.

    Args:
        blocks: All elements.
        arrays: By name, a value for each element of one block after another.
        is_for_tags: Whether the file has these elements only to tag them. Any whole numbers are
            then tags; otherwise many elements must share them.
    """
    offsets = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    names = [name for name in arrays if _are_tags(name, arrays[name], offsets, is_for_tags)]
    for name in _in_order_of_priority(names, arrays):
        for block, values in zip(blocks, np.split(arrays[name], offsets[1:-1]), strict=True):
            for number, members in indices_by_value(values):
                if abs(number) < TAG_LIMIT:
                    yield Elements(block.shape, block.nodes[members], Group(number, None, name))


def _are_tags(name: str, values: Array, offsets: IntArray, is_for_tags: bool) -> bool:
    """Return whether an array holds whole numbers that are no ids of its elements.

    Args:
        name: The array's name.
        values: The array.
        offsets: Where each block of elements starts in it, and then their total.
        is_for_tags: As in :func:`groups_from_arrays`.
    """
    if _BOOKKEEPING.match(name) or values.size != offsets[-1] or values.dtype.kind not in "biuf":
        return False
    tags = values.astype(float)
    tags = tags[tags != _LEGACY_UNTAGGED]
    if not ((tags == tags.round()) & (np.abs(tags) < TAG_LIMIT)).all():
        return False
    if is_for_tags:
        return True
    by_block = np.split(values.ravel(), offsets[1:-1])
    all_differ = all(np.unique(each).size == each.size for each in by_block)
    if all_differ and (_ID_NAME.fullmatch(name) or np.diff(offsets).max() > _FEW_GROUPS):
        return False
    return np.unique(tags).size <= max(_FEW_GROUPS, values.size // 2)


def _in_order_of_priority(names: list[str], arrays: Mapping[str, Array]) -> list[str]:
    """Return the names of arrays of tags with the likeliest first, and without doubtful others."""
    num_groups = {name: np.unique(arrays[name]).size for name in names}
    # A uniform array of floats is more likely a result that is still zero.
    uniform = {name for name in names if num_groups[name] < 2 and arrays[name].dtype.kind == "f"}
    # meshio saves Gmsh's groups as gmsh:physical, and its entities as gmsh:geometrical.
    names = sorted(names, key=lambda name: (name in uniform, "physical" not in name))
    others = [
        name
        for name in names[1:]
        if name not in uniform and num_groups[name] <= _MOST_GROUPS and "geometrical" not in name
    ]
    return names[:1] + others
