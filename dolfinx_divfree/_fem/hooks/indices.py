"""A user's list of mesh entities."""

import numpy as np
import numpy.typing as npt

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.numbering import Numbering


def marked_entities(numbering: Numbering, entities: npt.ArrayLike, name: str) -> BoolArray:
    """Return which local entities some rank lists, refusing a malformed list. Collective."""
    comm, indices = numbering.layout.comm, np.ma.asarray(entities)
    listed = indices.compressed()  # A masked entry is not listed.
    require(
        comm,
        indices.ndim == 1 and (not indices.size or np.issubdtype(indices.dtype, np.integer)),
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
    """Return which owned cells a keyword ``cells`` lists. Collective."""
    if cells is None:
        return None
    marks = marked_entities(complex.numbering[-1], cells, "cells")[: complex.num_cells]
    if not (may_be_empty or anywhere(complex.comm, marks.any())):
        raise ValueError("cells is empty on every rank. Check the tag, or leave the keyword out.")
    return marks
