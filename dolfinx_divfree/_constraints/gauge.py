"""The tree-cotree gauge of an N1curl space."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._bases.basis import Basis
from dolfinx_divfree._bases.belted_tree import HighOrderCotree
from dolfinx_divfree._bases.curl_free import curl_free_basis
from dolfinx_divfree._bases.curl_inverse import CurlInverse
from dolfinx_divfree._bases.edge_trees import EdgeTrees
from dolfinx_divfree._constraints.curl_terms import OtherTerms
from dolfinx_divfree._constraints.divergence import Divergence
from dolfinx_divfree._data.conditions import Conditions
from dolfinx_divfree._data.flux_bc import FluxBC
from dolfinx_divfree._data.values import Data
from dolfinx_divfree._errors import require
from dolfinx_divfree._hooks.elements import Dofs
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.forms import AnyForm
from dolfinx_divfree._hooks.matrices import largest, matrix_from_entries, multiply
from dolfinx_divfree._interface import Constraint, Iteration, NotApplicableError, Targets
from dolfinx_divfree._mapping.cardinal import CardinalDofs
from dolfinx_divfree._methods.curl_iteration import CurlIteration
from dolfinx_divfree._methods.induction import PlaneInduction, SpaceInduction


class Gauge(Constraint):
    """The fields that vanish on the conditions' dofs and on a belted spanning tree.

    Conductors count as fixed while the tree is grown, and then keep all their dofs. So the gauge
    drops the curl-free fields that vanish on the conditions and the conductors.

    Attributes:
        trees: The tree and the belts.
    """

    membership = "It must vanish on the tree, on the belts and on the dofs of bcs."

    def __init__(
        self,
        dofs: Dofs,
        bcs: Iterable[fem.DirichletBC] | None,
        kind: str,
        gauged: BoolArray | None = None,
    ) -> None:
        """Take the space, its conditions, the kind of dofs, and the owned cells that insulate."""
        self.dofs, self.conditions, complex = dofs, Conditions(dofs, bcs), dofs.complex
        with PETSc.Log.Event("DivFreeBasis"):
            self._cardinal, self._fixed_edges = CardinalDofs(dofs, kind), self._checked_edges()
            conductors = np.empty(0, dtype=int) if gauged is None else np.flatnonzero(~gauged)
            self._has_conductors = complex.comm.allreduce(conductors.size) > 0
            conducting = dofs.numbering.mark(dofs.of_cells[conductors])
            self._held = self.conditions.fixed | conducting
            self.trees = EdgeTrees(complex, self._held[dofs.of_entities(1)[:, 0]])
            kept = self.trees.kept
            self._cotree = HighOrderCotree(self._cardinal, self.conditions.fixed, kept, conducting)
        self.dim = self._cotree.layout.total

    @cached_property
    def basis(self) -> Basis:
        """The cardinal functions of the dofs off the belted tree."""
        cardinal, cotree = self._cardinal, self._cotree
        with PETSc.Log.Event("DivFreeBasis"):
            entries = cardinal.images(self.dofs, cotree.columns, lambda each: each.backward)
            matrix = matrix_from_entries(self.dofs.numbering.layout, cotree.layout, entries)
        none = np.empty(0, dtype=np.int64)
        return Basis(matrix, lambda u: multiply(cardinal.forward, u)[cotree.kept], none)

    def dropped(self) -> PETSc.Mat:
        """Return the curl-free fields."""
        return curl_free_basis(self._cardinal, self._inverse, self._held, self.trees.belts)

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values. There is no source."""
        if source is not None:
            raise ValueError("A gauge has no divergence constraint. Put the current into L.")
        return lambda: Targets(self.boundary_values(), np.empty(0))

    def bind_form(
        self, a: AnyForm, u: fem.Function | None = None, **compiler: Any
    ) -> Callable[[], None]:
        """Return a function that refuses the form unless it vanishes on the curl-free fields."""
        terms = OtherTerms(a, u, self.dofs, **compiler)

        def check() -> None:
            if not terms.vanish(lambda: self.curl_free_sample, self.free):
                raise ValueError(
                    "The solution would depend on the gauge: the form does not vanish on the "
                    "curl-free fields. In the gauged cells it must hold curls alone. Gauge only "
                    "the cells where the conductivity is zero, by CotreeGauge(N, bcs, cells=air), "
                    "and leave out any term that is there to regularise."
                )

        return check

    def narrowest(self, a: AnyForm, **compiler: Any) -> Constraint:
        """Return the gauge on all cells, if the form allows that."""
        if not self._has_conductors:
            return self
        whole = Gauge(self.dofs, self.conditions.bcs, self._cardinal.kind)
        terms = OtherTerms(a, None, self.dofs, **compiler)
        return whole if terms.vanish(lambda: whole.curl_free_sample, self.free) else self

    def check_load(self, load: Callable[[], Array], terms: float) -> None:
        """Refuse a load that does not vanish on the curl-free fields."""
        comm, values = self.dofs.complex.comm, load()
        field = self._inverse.field(values)
        missed = largest(comm, (values - self._inverse.curl_transposed(field))[~self._held])
        scale = largest(comm, values)
        if missed > 1e-6 * scale + 3e-11 * (terms + largest(comm, field)):
            raise ValueError(
                "The solution would depend on the gauge: the current must be divergence-free. The "
                f"equations on the tree are missed by {missed:.1e}, for a load of {scale:.1e}. "
                'With V = fem.functionspace(mesh, ("RT", degree)), use J = DivFreeSpace(V, '
                "cells=coil).project(J). Where the coil meets a boundary without A x n = 0, give "
                "that space flux_bc(V, facets) too."
            )

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return the dofs as they are."""
        return start

    def member(self, u: Array) -> ScalarArray:
        """Return local dofs, zero on the fixed ones, less the curl-free field on their tree."""
        kept = multiply(self.basis.matrix, self.basis.coefficients(u))
        return u - self._inverse.curl_free((u - self.dofs.numbering.extend(kept)) * ~self._held)

    def source_of(self, u: Array) -> ScalarArray:
        """Return none."""
        return np.empty(0)

    def multiplier(self, residual: Array) -> fem.Function:
        """Refuse: the residual of a gauged problem vanishes."""
        raise TypeError("A gauged problem has no pressure. Only a DivFreeSpace gives one.")

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return the linear form that is the residual on the basis, and zero on the tree."""
        moments = self.dofs.zeros()
        moments[self._cotree.kept] = multiply(self.basis.matrix, residual, transpose=True)
        return self.dofs.numbering.extend(multiply(self._cardinal.forward, moments, transpose=True))

    def iteration(self) -> Iteration:
        """Return the method that finds the curl first."""
        if self._has_conductors:
            raise NotApplicableError("it is made for magnetostatics, with all cells gauged")
        complex = self.dofs.complex
        if complex.dim == 2:
            induction = PlaneInduction(self._inverse)
            return CurlIteration(self._inverse, induction, induction.dim - self.dim)
        space = fem.functionspace(complex.mesh, ("RT", self.dofs.degree))
        fluxes, size = FluxDofs(space, "CotreeGauge", complex), complex.facets.layout.size
        closed = self._fixed_edges[complex.curl[0]].all(axis=1)
        closed &= self.conditions.fixed[self.dofs.of_entities(2)[:size]].all(axis=1)
        curls = Divergence(fluxes, [FluxBC(fluxes, np.flatnonzero(closed), 0.0)])
        solver = SpaceInduction(fluxes, curls.fixed, curls.iteration())
        return CurlIteration(self._inverse, solver, curls.dim - self.dim)

    @cached_property
    def _inverse(self) -> CurlInverse:
        return CurlInverse(self._cardinal, self.trees, self._cotree, self._held)

    @cached_property
    def curl_free_sample(self) -> tuple[ScalarArray, float]:
        """A random curl-free field, and the relative round-off in its curl. Collective."""
        comm, numbering = self.dofs.complex.comm, self.dofs.numbering
        noise = np.random.default_rng(comm.rank).uniform(-1, 1, numbering.size)
        field = self._inverse.curl_free(numbering.update(noise) * ~self._held)
        field = self._inverse.curl_free(field)
        return field, largest(comm, self._inverse.curl(field)) / (largest(comm, field) or 1.0)

    def _checked_edges(self) -> BoolArray:
        """Return which local edges are fixed, refusing conditions that are no tangential trace."""
        complex, conditions = self.dofs.complex, self.conditions
        fixed = conditions.fixed_entities(1)
        conditions.fixed_entities(complex.dim)
        if complex.dim == 3:
            faces = conditions.fixed_entities(2)[: complex.facets.layout.size]
            require(
                complex.comm,
                fixed[complex.curl[0][faces]].all(),
                "A boundary condition fixes a face without its edges. Find its dofs with "
                "fem.locate_dofs_topological(V, 2, facets).",
            )
        return fixed
