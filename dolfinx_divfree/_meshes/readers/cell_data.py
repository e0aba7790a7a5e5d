"""Which arrays on a file's cells are tags, and the groups that they make."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dolfinx_divfree._arrays import Array, IntArray
from dolfinx_divfree._meshes.readers.raw_mesh import Elements, Group

_BOOKKEEPING = re.compile(r"vtk[A-Z]|(global|pedigree|original).*ids?$|med:|process_?id", re.I)
_IDS = re.compile(r"(.*(cell|elem|element)s?)?[_ :]?(ids?|index|indices|number|no)", re.I)
_MOST = 1000
"""The most groups that an array after the first may make."""


def by_value(values: Array) -> Iterator[tuple[int, IntArray]]:
    """Yield each whole number of an array, with the places where it stands."""
    order = np.argsort(values := values.ravel(), kind="stable")
    numbers, starts = np.unique(values[order], return_index=True)
    return zip(map(int, numbers), np.split(order, starts[1:]), strict=False)


def tagged(
    blocks: Sequence[Elements], arrays: Mapping[str, Array], is_for_tags: bool = False
) -> Iterator[Elements]:
    """Yield the elements of each group. Each array of tags makes groups of its own.

    Args:
        blocks: All elements.
        arrays: By name, the data of the elements of one block after another.
        is_for_tags: Whether the file has these elements only to tag them. Any whole numbers are
            then tags; otherwise many elements must share them.
    """
    starts = np.cumsum([0, *(len(each.nodes) for each in blocks)])
    names = [name for name, x in arrays.items() if _are_tags(name, x, starts, is_for_tags)]
    counts = {name: np.unique(arrays[name]).size for name in names}
    # A uniform array of floats is more likely a result that is still zero.
    idle = {name for name in names if counts[name] < 2 and arrays[name].dtype.kind == "f"}
    names.sort(key=lambda name: (name in idle, "physical" not in name))
    names[1:] = [n for n in names[1:] if not (n in idle or counts[n] > _MOST or "geometrical" in n)]
    for name in names:
        for block, values in zip(blocks, np.split(arrays[name], starts[1:-1]), strict=True):
            for number, members in by_value(values):
                if abs(number) < 2**31:
                    yield Elements(block.shape, block.nodes[members], Group(number, None, name))


def _are_tags(name: str, values: Array, starts: IntArray, is_for_tags: bool) -> bool:
    if _BOOKKEEPING.match(name) or values.size != starts[-1] or values.dtype.kind not in "biuf":
        return False
    # Legacy FEniCS gives the largest unsigned number to an entity with no tag.
    given = (floats := values.astype(float))[floats != 2.0**64]
    if not ((given == given.round()) & (np.abs(given) < 2**31)).all():
        return False
    is_list = all(np.unique(x).size == x.size for x in np.split(values.ravel(), starts[1:-1]))
    are_ids = is_list and (_IDS.fullmatch(name) or np.diff(starts).max() > 16)
    return is_for_tags or not (are_ids or np.unique(given).size > max(16, values.size // 2))
