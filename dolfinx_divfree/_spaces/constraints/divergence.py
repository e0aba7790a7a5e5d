"""The constraint ``div u = f`` on a Raviart-Thomas or BDM space, with fluxes given on some facets.

The divergence of such a field is a discontinuous polynomial. So the constraint is ``B u = f``, with
``B`` the matrix of ``(div u, q)`` and ``f`` the source's moments against those polynomials ``q``.
The null-space method solves a problem ``a(u, v) - (p, div v) = L(v)`` under it in three steps:

1. A *lift* ``u0``: any field that has the boundary values and the source.
2. ``u = u0 + Z c``, where the columns of ``Z`` are a basis of the kernel of ``B``.
3. The pressure, from ``B^T p = r`` with the residual ``r(v) = a(u, v) - L(v)``.

:class:`Divergence` gives the problems and the solvers ``u0``, ``Z`` and ``p``. The lift and the
pressure each take one *sweep* along a spanning tree of the dual graph (cells and facets).

A *piece* is a set of cells that free facets connect, and it is *closed* if no flux can leave it.
Each closed piece makes one row of ``B`` dependent: its source must balance its outflow, and its
pressure is known only up to a constant.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._errors import require, shown
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.data.source import Source
from dolfinx_divfree._fem.data.values import Data, interpolation_order
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import require_indexable
from dolfinx_divfree._parallel.messages import allreduce, anywhere, gather, send
from dolfinx_divfree._parallel.spanning import closed_roots, spanning_forest
from dolfinx_divfree._spaces.bases.basis import SubspaceBasis
from dolfinx_divfree._spaces.bases.cavities import Cavities
from dolfinx_divfree._spaces.bases.core import LowestOrderBasis
from dolfinx_divfree._spaces.bases.curl import GaugedPotentials, curl_basis
from dolfinx_divfree._spaces.bases.local import local_basis
from dolfinx_divfree._spaces.bases.sweeps import Sweeps
from dolfinx_divfree._spaces.bases.tree import tree_basis
from dolfinx_divfree._spaces.constraints.balance import (
    ROUND_OFF,
    BalanceTerms,
    DiscretisationErrors,
    excess_density,
)
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


class Divergence(Solenoidal):
    """The constraint ``B u = f`` on an H(div) space. Construction and the methods are collective.

    The trees and the default basis are built when they are first read, which is collective too. The
    iterative method never reads the basis.

    Fields and linear forms are given on the local dofs. Moments and pressures have the shape
    ``(owned cells, polynomials)``, for orthogonal polynomials of which the first is 1.

    Attributes:
        fixed: Which local facets have a given flux, or lie on an inactive cell.
        num_closed: The number of closed pieces, on all ranks.
    """

    dofs: FluxDofs

    def __init__(
        self,
        dofs: FluxDofs,
        bcs: Iterable[fem.DirichletBC] | None = None,
        basis: str = "local",
        kind: str = "moments",
        search: str = "bfs",
        active: BoolArray | None = None,
    ) -> None:
        """Check the conditions, find the closed pieces, and count the kernel's dimension.

        Args:
            dofs: The RT or BDM space.
            bcs: Conditions that each cover whole facets.
            basis: ``"local"``, ``"tree"`` or ``"curl"``.
            kind: For the last two, whether their graph is that of ``"moments"`` or ``"weights"``.
            search: For the tree basis, ``"bfs"`` or ``"dfs"``.
            active: Which owned cells may carry flux; by default all.
        """
        self.dofs = dofs
        self.pressures = dofs.pressures
        self._basis_name = basis
        self._dof_kind = kind
        self._search = search
        complex = dofs.complex
        with PETSc.Log.Event("DivFreeBasis"):
            require_indexable(complex.comm, dofs.numbering.layout.total, "dofs")
            self.conditions = Conditions(dofs, bcs)
            self.conditions.fixed_entities(dofs, complex.dim)  # Refuses fixed dofs inside a cell.
            self.fixed = self.conditions.fixed_entities(dofs, complex.dim - 1)

            self.active = np.ones(complex.num_cells, dtype=bool) if active is None else active
            if anywhere(complex.comm, not self.active.all()):
                self.ignored = dofs.numbering.mark(dofs.of_cells[: self.active.size][~self.active])
                self.fixed |= self.ignored[dofs.of_facets[:, 0]]

            self.closed_roots = np.zeros(complex.num_cells, dtype=bool)
            self.closed_roots[closed_roots(complex.dual_graph(~self.fixed))] = True
            self.closed_roots &= self.active
            self.dim, self.num_closed = self._count_dimension_and_closed_pieces()

        if basis != "local":
            # The other bases do not suit every space, and a refusal should not wait for a solve.
            _ = self.basis

    @cached_property
    def sweeps(self) -> Sweeps:
        """The solvers of ``B u = f`` and ``B^T p = r``, on a breadth-first forest of the cells."""
        return Sweeps(self.dofs, spanning_forest(self.dofs.complex.dual_graph(~self.fixed)))

    @cached_property
    def core(self) -> LowestOrderBasis:
        """The basis of the divergence-free facet fluxes, on which all three bases build."""
        self.require_unmirrored()
        return LowestOrderBasis(self.dofs.complex, self.fixed)

    @cached_property
    def basis(self) -> SubspaceBasis:
        """The basis ``Z`` that was asked for, checked against the count of the dimension."""
        with PETSc.Log.Event("DivFreeBasis"):
            if self._basis_name == "tree":
                basis = tree_basis(self.dofs, self.core, self.active, self._dof_kind, self._search)
            elif self._basis_name == "curl":
                potentials = GaugedPotentials(self.dofs, self.core, self.active, self._dof_kind)
                basis = curl_basis(potentials)
            else:
                basis = local_basis(self.dofs, self.core, self.active)
        basis.require_dimension(self.dim)
        return basis

    @property
    def cavities(self) -> Cavities:
        """The voids that the mesh encloses."""
        return self.core.cavities

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that evaluates the boundary values and the source's moments anew.

        Calling it is collective. It makes the source balance in each closed piece, or raises.

        Args:
            source: ``f``, in any form that a user may give. ``None`` is zero.
            **compiler: Keywords for ``fem.form``.
        """
        checked_source = Source(self.dofs.pressures, source, self.active, **compiler)

        def targets() -> Targets:
            self.require_unmirrored()
            boundary = self.boundary_values()
            moments = self.drained(checked_source, boundary)
            if self.num_closed:
                moments = self.balanced(boundary, moments, checked_source)
            return Targets(boundary, moments)

        return targets

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return a field that has the targets' source, given one that has the boundary values."""
        u = start.copy()
        self.sweeps.correct(u, targets.source)
        return u

    def lift_with_cavities(self, targets: Targets, wanted: Array) -> ScalarArray:
        """Return a field that meets the targets, and has a given flux into each cavity.

        Args:
            targets: The boundary values and the source.
            wanted: The flux out of the mesh into each cavity. The first rank's numbers count.

        Raises:
            ValueError: If the other data leave a cavity no choice but another flux.
        """
        core = self.core
        dofs = self.dofs
        comm = dofs.complex.comm
        cavities = core.cavities.layout
        require(
            comm,
            wanted.shape == (cavities.total,) and np.isfinite(wanted).all(),
            f"cavity_flux must hold one finite number for each of the {cavities.total} "
            "cavities, in the order of V0.cavities.",
        )
        given = np.arange(cavities.total if comm.rank == 0 else 0)
        (wanted,) = send(comm, cavities.owner(given), wanted[given])
        u = targets.boundary.copy()
        # Unlike the forest of self.sweeps, that of the core has a node for each cavity.
        sweeps = Sweeps(dofs, core.forest)
        sweeps.correct(u, targets.source, wanted - core.cavity_fluxes(dofs.fluxes(u)))

        fluxes = dofs.fluxes(u)
        found = core.cavity_fluxes(fluxes)
        scale = allreduce(comm, np.abs(fluxes[dofs.complex.on_boundary]).sum())
        scale += allreduce(comm, np.abs(targets.source).sum())
        missed = np.flatnonzero(np.abs(found - wanted) > ROUND_OFF * scale)
        messages = (
            f"Cavity {cavities.start + n} cannot take the flux {shown(wanted[n])}: the boundary "
            f"conditions, the source and the other cavities leave it {shown(found[n], 12)}. Ask "
            "for that."
            for n in missed
        )
        require(comm, not missed.size, next(messages, ""))
        return u

    def piece_sums(self, values: Array) -> Array:
        """Return for each owned cell the sum of ``values`` over its piece, or 0 if that is open."""
        return self.sweeps.piece_sums(values)

    def source_of(self, u: Array) -> ScalarArray:
        """Return ``B u``, the moments of the divergence."""
        return self.dofs.divergence(u)

    def pressure_of(self, residual: Array) -> ScalarArray:
        """Return the ``p`` with ``B^T p = residual``, of zero mean on each closed piece."""
        pressure = self.sweeps.pressure(residual)
        pressure[~self.active] = 0
        if self.num_closed:
            moments_of_one = self.dofs.pressures.volume_moments()
            integrals = (pressure * moments_of_one).sum(axis=1)
            pressure[:, 0] -= self.sweeps.piece_means(integrals, volumes=moments_of_one[:, 0])
        return pressure

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return ``residual - B^T p`` on the free dofs, with the ``p`` that a sweep finds.

        It is zero exactly if the residual vanishes on the divergence-free fields.
        """
        return self.free * (residual - self.dofs.gradient(self.sweeps.pressure(residual)))

    def generator_coefficients(self, u: Array) -> Array:
        """Return the coefficient of each generator in a divergence-free field, on all ranks.

        The generators are the columns of the default basis that are no curls.
        """
        _, of_generators = self.core.decompose(self.dofs.fluxes(u))
        return gather(self.dofs.comm, of_generators)[self.core.generator_order()]

    def generator_loads(self) -> list[ScalarArray]:
        """Return independent linear forms that vanish on all curls, one for each generator."""
        self.require_unmirrored()
        return [self.dofs.fluxes_transposed(each) for each in self.core.generator_loads()]

    def require_unmirrored(self) -> None:
        """Refuse a mesh on which every flux has changed its sign since the space was built."""
        if self.dofs.complex.is_mirrored():
            raise ValueError(
                "The mesh has been mirrored since this DivFreeSpace was built, which turns its "
                "fluxes round. Build the DivFreeSpace again, and any problem on it."
            )

    def balanced(
        self,
        boundary: Array,
        moments: Array,
        source: Source,
        must_balance: BoolArray | bool = True,
    ) -> ScalarArray:
        """Return a source's moments, less the constant that makes each closed piece balance.

        Args:
            boundary: The boundary values, on the local dofs.
            moments: The moments of the source.
            source: The source itself, which is integrated more accurately if there is an imbalance.
            must_balance: The owned cells of the pieces to balance. A piece with storage need not.

        Raises:
            ValueError: If discretisation cannot explain an imbalance, or it is too large to spread.
        """
        dofs = self.dofs
        if not anywhere(dofs.complex.comm, boundary.any() or moments.any()):
            return moments
        gross_fluxes = np.abs(dofs.fluxes(boundary))
        # All the dofs and moments set the scale: the net fluxes and integrals may be round-off.
        flux_per_dof = abs(dofs.reference.to_facet_basis[0]).max()
        facet_scale = np.abs(boundary[dofs.of_facets]).sum(axis=1) * flux_per_dof
        outflow, _ = dofs.outflow(boundary)
        moments_of_one = dofs.pressures.volume_moments()
        terms = BalanceTerms(
            source=must_balance * moments[:, 0],
            outflow=must_balance * outflow,
            scale=np.abs(moments).sum(axis=1) + self._sum_over_facets(facet_scale),
            volumes=moments_of_one[:, 0],
            gross_flux=self._sum_over_facets(gross_fluxes),
        )
        estimate_errors = partial(self._discretisation_errors, source, gross_fluxes, must_balance)
        density = excess_density(self.sweeps, terms, estimate_errors, source.warning)
        return moments - density[:, None] * moments_of_one

    def _discretisation_errors(
        self, source: Source, gross_fluxes: FloatArray, must_balance: BoolArray | bool
    ) -> DiscretisationErrors:
        """Return what may explain an imbalance, given the modulus of each local facet's flux."""
        integrals, quadrature = source.accurate_integrals()
        interpolated = [(interpolation_order(source.data), np.abs(integrals))]
        for bc, is_its_dof in self.conditions.dirichlet:
            if isinstance(bc, FluxBC):
                order = interpolation_order(bc.data)
                quadrature += self._sum_over_facets(bc.quadrature_error())
            else:
                order = self.dofs.degree + 1
            its_fluxes = gross_fluxes * is_its_dof[self.dofs.of_facets[:, 0]]
            interpolated.append((order, self._sum_over_facets(its_fluxes)))
        return DiscretisationErrors(must_balance * integrals, quadrature, interpolated)

    def _sum_over_facets(self, values: FloatArray) -> FloatArray:
        """Return each owned cell's sum of values on the local facets. Not collective."""
        complex = self.dofs.complex
        return values[complex.cell_facets[: complex.num_cells]].sum(axis=1)

    def _count_dimension_and_closed_pieces(self) -> tuple[int, int]:
        """Return the dimension of the kernel of ``B``, and the number of closed pieces."""
        own_counts = np.array(
            [
                np.count_nonzero(self.free[: self.dofs.numbering.layout.size]),
                np.count_nonzero(self.active),
                np.count_nonzero(self.closed_roots),
            ]
        )
        num_free, num_active, num_closed = allreduce(self.dofs.complex.comm, own_counts).tolist()
        moments_per_cell = len(self.dofs.reference.matrix)
        rank = num_active * moments_per_cell - num_closed
        return num_free - rank, num_closed
