"""The Dirichlet conditions of a subspace: which entities they fix, and to what."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray, ScalarArray
from dolfinx_divfree._errors import require, require_finite
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.data.slip_bc import SlipBC
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.spaces import Space, check_dtype

type Condition = fem.DirichletBC | SlipBC


def checked_conditions(bcs: Iterable[Condition] | None) -> tuple[Condition, ...]:
    """Return a user's list of conditions, and refuse anything else."""
    if isinstance(bcs, fem.DirichletBC | SlipBC):
        raise TypeError("bcs must be a list of conditions. Write bcs=[bc].")
    listed = tuple(() if bcs is None else bcs)
    for bc in listed:
        if not isinstance(bc, fem.DirichletBC | SlipBC):
            raise TypeError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}.")
    return listed


class Conditions:
    """Checked boundary conditions. Construction and every method are collective.

    Attributes:
        space: The space.
        bcs: The conditions. Where they overlap, the last one holds.
        dirichlet: Those that fix dofs, each with the local dofs that it marks.
        slips: The others, by their place in the list.
        last: The place of the last condition that fixes each local dof, or -1.
        fixed: Which local dofs any of them fixes.
    """

    def __init__(self, dofs: Space, bcs: Iterable[Condition] | None) -> None:
        self.space = dofs
        self.bcs = checked_conditions(bcs)
        for bc in self.bcs:
            if not dofs.holds(bc.function_space):
                raise ValueError(
                    "A boundary condition is on another space. Create it on the same V, for "
                    "example with flux_bc(V, facets, g)."
                )
        self.slips = {n: bc for n, bc in enumerate(self.bcs) if isinstance(bc, SlipBC)}
        self.dirichlet: list[tuple[fem.DirichletBC, BoolArray]] = []
        self.last = np.full(dofs.numbering.size, -1, dtype=np.int32)
        for n, bc in enumerate(self.bcs):
            if not isinstance(bc, SlipBC):
                check_dtype(compat.condition_dtype(bc), "A boundary condition")
                self.dirichlet.append((bc, marks := dofs.numbering.mark(bc.dof_indices()[0])))
                self.last[marks] = n
        self.fixed: BoolArray = self.last >= 0

    def fixed_entities(self, dofs: Dofs, dim: int) -> BoolArray:
        """Return which local entities are fixed, refusing any that is so only in part."""
        complex = dofs.complex
        if not self.bcs:
            return np.zeros(complex.numbering[dim].size, dtype=bool)
        fixed = self.fixed[dofs.of_entities(dim)]
        some = fixed.any(axis=1)
        require(
            complex.comm,
            fixed[some].all() and not (dim == complex.dim and some.any()),
            "A boundary condition fixes part of a facet, or dofs inside a cell. It must cover "
            "whole facets: find its dofs with fem.locate_dofs_topological(V, dim - 1, facets).",
        )
        return some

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
        """Return the owners' values, or a ghost's where the owner does not list the dof."""
        numbering = self.space.numbering
        values, listed = self.space.zeros(), np.zeros(numbering.size, dtype=bool)
        bc.set(values)
        listed[bc.dof_indices()[0]] = True
        counts = listed & ~numbering.extend(listed)
        counts[: numbering.layout.size] = listed[: numbering.layout.size]
        total = numbering.combine(np.where(counts, values, 0))
        return total / np.maximum(numbering.combine(counts.astype(np.int32)), 1)
