"""Checking a user's list of mesh entities, and turning it into marks on which all ranks agree.

A user lists facets or cells by local index, and may list a shared one on any of the ranks that have
it, owner or not. The package works with one truth value for each local entity instead.
"""

import numpy as np
import numpy.typing as npt

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._parallel.numbering import Numbering


def marked_entities(numbering: Numbering, entities: npt.ArrayLike, name: str) -> BoolArray:
    """Return which local entities some rank lists, refusing a malformed list. Collective.

    Args:
        numbering: The numbering of the entities of one dimension.
        entities: The user's local indices. Entries that a NumPy mask hides are not listed.
        name: What an error calls the list.
    """
    comm = numbering.layout.comm
    indices = np.ma.asarray(entities)
    listed = indices.compressed()
    # NumPy gives an empty list a floating-point type.
    has_integers = not indices.size or np.issubdtype(indices.dtype, np.integer)
    require(
        comm,
        indices.ndim == 1 and has_integers,
        f"{name} must be an array of local indices, such as tags.find(value) returns.",
        TypeError,
    )
    require(
        comm,
        ((listed >= 0) & (listed < numbering.size)).all(),
        f"{name} has an index outside 0 to {numbering.size - 1}. Give local indices of "
        "entities of the right dimension, on this mesh.",
    )
    return numbering.mark(listed.astype(np.int64))


def marked_cells(
    complex: CellComplex, cells: npt.ArrayLike | None, may_be_empty: bool = False
) -> BoolArray | None:
    """Return which owned cells a public keyword ``cells`` lists. Collective.

    Args:
        complex: The mesh.
        cells: The user's local indices. If they are ``None``, so is the result.
        may_be_empty: Whether to accept a list that is empty on every rank.
    """
    if cells is None:
        return None
    marks = marked_entities(complex.numbering[-1], cells, "cells")[: complex.num_cells]
    if not may_be_empty and not anywhere(complex.comm, marks.any()):
        raise ValueError("cells is empty on every rank. Check the tag, or leave the keyword out.")
    return marks
