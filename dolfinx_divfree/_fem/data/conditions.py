"""A user's list of boundary conditions on one space: which dofs they fix, and to what values.

The list may hold DOLFINx's ``DirichletBC`` and the conditions that ``flux_bc`` returns. Where they
overlap, the last one holds. A dof is fixed if any rank lists it, so all ranks agree on shared dofs.
Slip conditions fix no single dof. They are only set aside here, for ``walls.py``.
"""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, BoolArray, IntArray, ScalarArray
from dolfinx_divfree._errors import require, require_finite
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.data.slip_bc import SlipBC
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.parts import Part
from dolfinx_divfree._fem.hooks.spaces import Space, check_dtype

type Condition = fem.DirichletBC | SlipBC


def checked_conditions(bcs: Iterable[Condition] | None) -> tuple[Condition, ...]:
    """Return a user's list of conditions as a tuple, and refuse anything else."""
    if bcs is None:
        return ()
    if isinstance(bcs, fem.DirichletBC | SlipBC):
        raise TypeError("bcs must be a list of conditions. Write bcs=[bc].")
    listed = tuple(bcs)
    for bc in listed:
        if not isinstance(bc, fem.DirichletBC | SlipBC):
            raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
    return listed


def acts_on(bc: Condition, V: fem.FunctionSpace) -> bool:
    """Return whether a condition is on a space or inside it; for a part, also through its view."""
    return compat.contains(V, bc) or (isinstance(V, Part) and V.overlaps(bc.function_space))


class Conditions:
    """The checked boundary conditions of a space. Construction and every method are collective.

    Attributes:
        space: The space.
        bcs: The conditions, in the user's order.
        for_other_parts: If the space is a part of a mixed one, those that were given for the rest.
        dirichlet: The Dirichlet conditions, each with marks on the local dofs that it fixes.
        slips: The slip conditions, by their position in ``bcs``.
        last: For each local dof, the position in ``bcs`` of the last Dirichlet condition that fixes
            it, or -1 if there is none.
        fixed: Which local dofs some Dirichlet condition fixes.
    """

    def __init__(self, dofs: Space, bcs: Iterable[Condition] | None) -> None:
        self.space = dofs
        self.bcs, self.for_other_parts = _own_and_others(checked_conditions(bcs), dofs)
        self.slips: dict[int, SlipBC] = {}
        self.dirichlet: list[tuple[fem.DirichletBC, BoolArray]] = []
        self.last = np.full(dofs.numbering.size, -1, dtype=np.int32)
        for position, bc in enumerate(self.bcs):
            if isinstance(bc, SlipBC):
                self.slips[position] = bc
                continue
            check_dtype(compat.condition_values(bc).dtype, "A boundary condition")
            marks = dofs.numbering.mark(np.flatnonzero(self._listed_by(bc)))
            self.dirichlet.append((bc, marks))
            self.last[marks] = position
        self.fixed: BoolArray = self.last >= 0

    def fixed_entities(self, dofs: Dofs, dim: int) -> BoolArray:
        """Return which local entities of a dimension have their dofs fixed.

        The tree-cotree bases drop whole entities. So this refuses an entity that is fixed only in
        part, and any fixed dof inside a cell.
        """
        complex = dofs.complex
        if not self.bcs:
            return np.zeros(complex.numbering[dim].size, dtype=bool)
        is_fixed_dof = self.fixed[dofs.of_entities(dim)]
        has_fixed_dof = is_fixed_dof.any(axis=1)
        are_whole = is_fixed_dof[has_fixed_dof].all()
        fixes_a_cell = dim == complex.dim and has_fixed_dof.any()
        require(
            complex.comm,
            are_whole and not fixes_a_cell,
            "A boundary condition fixes part of a facet, or dofs inside a cell. It must cover "
            "whole facets: find its dofs with fem.locate_dofs_topological(V, dim - 1, facets).",
        )
        return has_fixed_dof

    def values(self) -> ScalarArray:
        """Return the current values of the fixed dofs, and zero on the other local ones."""
        values = self.space.zeros()
        for bc, marks in self.dirichlet:
            if isinstance(bc, FluxBC):
                bc.update()
            values[marks] = self._values_of(bc)[marks]
        require_finite(self.space.comm, values, "the boundary conditions")
        return values

    def _values_of(self, bc: fem.DirichletBC) -> ScalarArray:
        """Return one condition's values on the local dofs, the same on every rank that has a dof.

        The owner's value holds. If the owner does not list the dof, the ranks that do are averaged.
        """
        numbering = self.space.numbering
        owned = slice(numbering.layout.size)
        size, places = self.array_of(bc)
        values = np.zeros(size, dtype=SCALAR)
        bc.set(values)
        values = values[places]
        is_listed = self._listed_by(bc)

        contributes = is_listed & ~numbering.extend(is_listed)
        contributes[owned] = is_listed[owned]
        total = numbering.combine(np.where(contributes, values, 0))
        num_contributions = numbering.combine(contributes.astype(np.int32))
        return total / np.maximum(num_contributions, 1)

    def _listed_by(self, bc: fem.DirichletBC) -> BoolArray:
        """Return which local dofs a condition lists on this rank. Not collective."""
        size, places = self.array_of(bc)
        is_listed = np.zeros(size, dtype=bool)
        is_listed[bc.dof_indices()[0]] = True
        return is_listed[places]

    def array_of(self, bc: fem.DirichletBC) -> tuple[int, IntArray | slice]:
        """Return the length of the array that a condition sets, and the local dofs in it."""
        V = self.space.V
        if isinstance(V, Part) and V.overlaps(bc.function_space):
            return V.whole_size, V.in_whole
        return self.space.numbering.size, slice(None)


def _own_and_others(
    bcs: tuple[Condition, ...], dofs: Space
) -> tuple[tuple[Condition, ...], tuple[Condition, ...]]:
    """Return the conditions that act on a space, and those that act on other parts of its whole."""
    V = dofs.V
    own, others = [], []
    for bc in bcs:
        space = bc.function_space
        if dofs.contains(space):
            own.append(bc)
        elif isinstance(V, Part) and V.is_in_same_whole(space):
            if V.overlaps(space):
                own.append(bc)
            if not compat.contains(V.view, bc):
                others.append(bc)
        else:
            on_view = " With a mixed space W, create it on W.sub(i)." if isinstance(V, Part) else ""
            raise ValueError(
                "A boundary condition is on another space. Create it on the same V, for example "
                f"with flux_bc(V, facets, g).{on_view} A problem's own bcs takes those of its "
                "other spaces."
            )
    return tuple(own), tuple(others)
