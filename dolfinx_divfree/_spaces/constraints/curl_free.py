"""The curl-free fields that a tree-cotree gauge drops, and the checks that dropping them is right.

Let ``K`` be the curl-free N1curl fields that vanish on the boundary conditions' dofs and in the
conductors. A gauge solves ``a(u, v) = L(v)`` in a complement of ``K``. That gives a solution of the
original problem, whose curl does not depend on the tree, provided that for all ``k`` in ``K``::

    a(k, v) = a(u, k) = 0    the form holds curls alone, outside the conductors
    L(k) = 0                 the current is divergence-free

The gauged system is solvable even if these fail, but its solution then means nothing. So
:class:`CurlFreeFields` tests both for the problems. For the solvers, it also projects a field along
``K`` into the gauge.
"""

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
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._spaces.bases.belted_tree import BeltedTree
from dolfinx_divfree._spaces.bases.curl_free import curl_free_basis
from dolfinx_divfree._spaces.bases.curl_inverse import CurlInverse
from dolfinx_divfree._spaces.bases.high_order_cotree import HighOrderCotree
from dolfinx_divfree._spaces.constraints.curl_terms import NonCurlTerms
from dolfinx_divfree._spaces.constraints.interface import DroppedFields, SpaceConstraint

_LOAD_TOLERANCE = 1e-6
"""How far ``L(k)`` may be from zero, as a share of the load's largest entry.

It leaves room for a current that is divergence-free only to the tolerance of an earlier solve.
"""
_ROUND_OFF = 3e-11
"""A further allowance for round-off, as a share of the terms that cancel in ``L(k)``."""


class CurlFreeFields(DroppedFields):
    """The space ``K`` of one gauge. The methods are collective, and work on the local dofs."""

    def __init__(
        self,
        cardinal: CardinalDofs,
        tree: BeltedTree,
        cotree: HighOrderCotree,
        fixed: BoolArray,
        held: BoolArray,
        build_full_gauge: Callable[[], SpaceConstraint] | None,
    ) -> None:
        """Take the parts of a gauge.

        Args:
            cardinal: The moments or weights of the space.
            tree: The tree and the belts among the mesh's edges.
            cotree: The moments or weights that the gauge keeps.
            fixed: Which local dofs the conditions fix.
            held: Which local dofs are fixed or in a conductor. The fields vanish on these.
            build_full_gauge: Builds the gauge on all cells, if this one leaves conductors out.
        """
        self._cardinal = cardinal
        self._tree = tree
        self._cotree = cotree
        self._free = ~fixed
        self._held = held
        self._build_full_gauge = build_full_gauge
        self._dofs = cardinal.dofs
        self._comm = cardinal.dofs.complex.comm
        self._verified_form: fem.Form | None = None
        self._verified_fingerprint = 0

    @cached_property
    def inverse(self) -> CurlInverse:
        """The map from a curl to its potential in the gauge."""
        return CurlInverse(self._cardinal, self._tree, self._cotree, self._held)

    def basis(self) -> PETSc.Mat:
        """Return a matrix whose columns are a basis of ``K``: gradients, and one field per belt."""
        return curl_free_basis(self._cardinal, self.inverse, self._held, self._tree.belts)

    def bind_form(
        self, a: AnyForm, u: fem.Function | None = None, **compiler: Any
    ) -> Callable[[], None]:
        """Return a collective function that raises unless a form now vanishes on ``K``.

        Args:
            a: A bilinear form, or a residual.
            u: For a residual, the unknown by which it is differentiated.
            **compiler: Keywords for ``fem.form``.
        """
        terms = NonCurlTerms(a, u, self._dofs, **compiler)

        def check() -> None:
            if self._is_verified(a):
                return
            if not terms.vanish(lambda: self._random_field, self._free, self._held):
                raise _GaugeDependenceError(
                    "The solution would depend on the gauge: the form does not vanish on the "
                    "curl-free fields. In the gauged cells it must hold curls alone. Gauge only "
                    "the cells where the conductivity is zero, by CotreeGauge(N, bcs, cells=air), "
                    "and leave out any term that is there to regularise."
                )

        return check

    def mark_verified(self, a: fem.Form) -> None:
        """Record that a solver has found a compiled form to vanish on ``K``.

        That spares the test of :meth:`bind_form` until the form's data change. Not collective.
        """
        self._verified_fingerprint = fingerprint(a)
        self._verified_form = a

    def check_load(self, load: Callable[[], Array], terms: float) -> None:
        """Raise unless a load vanishes on ``K``.

        It does so if it is ``H(curl v)`` for some field ``H``. The equations off the tree determine
        such an ``H``, and those on the tree must then hold too.

        Args:
            load: Returns the load on the local dofs.
            terms: The size of any larger terms whose round-off is in the load.
        """
        comm = self._comm
        values = load()
        field = self.inverse.field(values)
        missed = self._missed_by(field, values)
        scale = largest(comm, values)
        round_off = _ROUND_OFF * (terms + largest(comm, field))
        if missed > _LOAD_TOLERANCE * scale + round_off:
            raise ValueError(
                "The solution would depend on the gauge: the current must be divergence-free. The "
                f"equations on the tree are missed by {missed:.1e}, for a load of {scale:.1e}. "
                'With V = fem.functionspace(mesh, ("RT", degree)), use J = DivFreeSpace(V, '
                "cells=coil).project(J). Where the coil meets a boundary without A x n = 0, give "
                "that space flux_bc(V, facets) too. For a current K on facets, as at a port, "
                "replace inner(K, v) * ds by gauge.sheet_current(K, ds)."
            )

    def missed(self, load: Array) -> float:
        """Return the most by which a linear form misses an equation on the tree, in that test."""
        return self._missed_by(self.inverse.field(load), load)

    def _missed_by(self, field: Array, load: Array) -> float:
        return largest(self._comm, (load - self.inverse.curl_transposed(field))[~self._held])

    def sample(self) -> ScalarArray:
        """Return a random member of ``K``, the same each time."""
        field, _ = self._random_field
        return field

    def remove(self, u: Array) -> ScalarArray:
        """Return the gauged field that differs from ``u`` by a member of ``K``.

        ``u`` must be zero on the fixed dofs.
        """
        return u - self.inverse.curl_free(self.inverse.on_tree(u))

    def remove_transposed(self, load: Array) -> ScalarArray:
        """Return the linear form that equals ``load`` on the gauged fields, and is 0 on ``K``."""
        inverse = self.inverse
        missed_on_tree = load - inverse.curl_transposed(inverse.field(load))
        return load - inverse.on_tree_transposed(missed_on_tree)

    def narrower(self, a: AnyForm, **compiler: Any) -> SpaceConstraint | None:
        """Return the gauge on all cells, if this one has conductors that the form ``a`` ignores."""
        if self._build_full_gauge is None:
            return None
        full_gauge = self._build_full_gauge()
        try:
            check = full_gauge.dropped.bind_form(a, **compiler)
            check()
        except _GaugeDependenceError:
            return None
        return full_gauge

    def _is_verified(self, a: AnyForm) -> bool:
        """Return whether a solver has verified this form, and no rank's data have changed since."""
        if a is not self._verified_form:
            return False
        return not anywhere(self._comm, self._verified_fingerprint != fingerprint(a))

    @cached_property
    def _random_field(self) -> tuple[ScalarArray, float]:
        """A random member of ``K``, and the round-off in its curl relative to its largest dof."""
        comm = self._comm
        numbering = self._dofs.numbering
        noise = np.random.default_rng(comm.rank).uniform(-1, 1, numbering.size)
        field = self.inverse.curl_free(numbering.update(noise) * ~self._held)
        # A second projection removes the round-off that the first has built up along the tree.
        field = self.inverse.curl_free(field)
        largest_curl = largest(comm, self.inverse.curl(field))
        largest_dof = largest(comm, field)
        return field, largest_curl / (largest_dof or 1.0)


class _GaugeDependenceError(ValueError):
    """A form does not vanish on the curl-free fields."""
