"""The curl-free fields that a gauge drops, and the checks that a problem does not see them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._fem.hooks.forms import AnyForm, fingerprint
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._spaces.bases.belted_tree import HighOrderCotree
from dolfinx_divfree._spaces.bases.curl_free import curl_free_basis
from dolfinx_divfree._spaces.bases.curl_inverse import CurlInverse
from dolfinx_divfree._spaces.bases.edge_trees import EdgeTrees
from dolfinx_divfree._spaces.constraints.curl_terms import OtherTerms
from dolfinx_divfree._spaces.constraints.interface import DroppedFields, SpaceConstraint


class CurlFreeFields(DroppedFields):
    """The curl-free fields that vanish on the conditions and the conductors. All is collective."""

    def __init__(
        self,
        cardinal: CardinalDofs,
        trees: EdgeTrees,
        cotree: HighOrderCotree,
        fixed: BoolArray,
        held: BoolArray,
        whole: Callable[[], SpaceConstraint] | None,
    ) -> None:
        """Take the parts of a gauge.

        Args:
            cardinal: The moments or weights of the space.
            trees: The tree and the belts.
            cotree: The dofs that are kept.
            fixed: Which local dofs the conditions fix.
            held: Which local dofs are fixed or in a conductor.
            whole: Builds the gauge on all cells, if this one leaves conductors out.
        """
        self._cardinal, self._trees, self._cotree = cardinal, trees, cotree
        self._dofs, self._free, self._held, self._whole = cardinal.dofs, ~fixed, held, whole
        self._comm = cardinal.dofs.complex.comm
        self._vouched: tuple[fem.Form | None, int] = None, 0

    @cached_property
    def inverse(self) -> CurlInverse:
        """The inverse of the curl in the gauge."""
        return CurlInverse(self._cardinal, self._trees, self._cotree, self._held)

    def basis(self) -> PETSc.Mat:
        """Return the gradients, and a field that crosses each belt."""
        return curl_free_basis(self._cardinal, self.inverse, self._held, self._trees.belts)

    def bind_form(
        self, a: AnyForm, u: fem.Function | None = None, **compiler: Any
    ) -> Callable[[], None]:
        """Return a function that refuses the form unless it vanishes on the curl-free fields."""
        terms = OtherTerms(a, u, self._dofs, **compiler)

        def check() -> None:
            form, state = self._vouched
            if form is a and not anywhere(self._comm, state != fingerprint(a)):
                return
            if not terms.vanish(lambda: self._sample, self._free, self._held):
                raise _VisibleError(
                    "The solution would depend on the gauge: the form does not vanish on the "
                    "curl-free fields. In the gauged cells it must hold curls alone. Gauge only "
                    "the cells where the conductivity is zero, by CotreeGauge(N, bcs, cells=air), "
                    "and leave out any term that is there to regularise."
                )

        return check

    def vouch(self, a: fem.Form) -> None:
        """Note that a compiled form vanishes on them with its present data, which spares a test."""
        self._vouched = a, fingerprint(a)

    def check_load(self, load: Callable[[], Array], terms: float) -> None:
        """Refuse a load that does not vanish on the curl-free fields."""
        comm, values = self._comm, load()
        field = self.inverse.field(values)
        missed = largest(comm, (values - self.inverse.curl_transposed(field))[~self._held])
        scale = largest(comm, values)
        if missed > 1e-6 * scale + 3e-11 * (terms + largest(comm, field)):
            raise ValueError(
                "The solution would depend on the gauge: the current must be divergence-free. The "
                f"equations on the tree are missed by {missed:.1e}, for a load of {scale:.1e}. "
                'With V = fem.functionspace(mesh, ("RT", degree)), use J = DivFreeSpace(V, '
                "cells=coil).project(J). Where the coil meets a boundary without A x n = 0, give "
                "that space flux_bc(V, facets) too. For a current K on facets, as at a port, "
                "replace inner(K, v) * ds by gauge.sheet_current(K, ds)."
            )

    def sample(self) -> ScalarArray:
        """Return the local dofs of a random curl-free field."""
        return self._sample[0]

    def remove(self, u: Array) -> ScalarArray:
        """Return local dofs, zero on the fixed ones, less the curl-free field on their tree."""
        return u - self.inverse.curl_free(self.inverse.on_tree(u))

    def remove_transposed(self, load: Array) -> ScalarArray:
        """Return the linear form that equals another on the gauged fields, and is 0 on these."""
        inverse = self.inverse
        return load - inverse.on_tree_transposed(
            load - inverse.curl_transposed(inverse.field(load))
        )

    def narrower(self, a: AnyForm, **compiler: Any) -> SpaceConstraint | None:
        """Return the gauge on all cells, if this is not that and the form allows it."""
        if self._whole is None:
            return None
        whole = self._whole()
        try:
            whole.dropped.bind_form(a, **compiler)()
        except _VisibleError:
            return None
        return whole

    @cached_property
    def _sample(self) -> tuple[ScalarArray, float]:
        """A random curl-free field, and the relative round-off in its curl."""
        comm, numbering = self._comm, self._dofs.numbering
        noise = np.random.default_rng(comm.rank).uniform(-1, 1, numbering.size)
        field = self.inverse.curl_free(numbering.update(noise) * ~self._held)
        field = self.inverse.curl_free(field)
        return field, largest(comm, self.inverse.curl(field)) / (largest(comm, field) or 1.0)


class _VisibleError(ValueError):
    """A form does not vanish on the curl-free fields."""
