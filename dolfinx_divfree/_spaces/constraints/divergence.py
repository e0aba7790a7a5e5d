"""The constraint ``div u = source`` on an RT or BDM space."""

from collections.abc import Callable, Iterable
from functools import cached_property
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
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.spanning import closed_roots, spanning_forest
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.cavities import Cavities
from dolfinx_divfree._spaces.bases.core import Core
from dolfinx_divfree._spaces.bases.curl import Curls, curl_basis
from dolfinx_divfree._spaces.bases.local import local_basis
from dolfinx_divfree._spaces.bases.sweeps import Sweeps
from dolfinx_divfree._spaces.bases.tree import tree_basis
from dolfinx_divfree._spaces.constraints.balance import ROUND_OFF, Account, Doubts, excess_density
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


class Divergence(Solenoidal):
    """The basis and the trees are built when something first reads them, which is collective.

    Attributes:
        fixed: Which local facets have a given flux.
        num_closed: The number of pieces that no flux can leave, on all ranks.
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
        self.dofs, self.pressures, self._recipe = dofs, dofs.pressures, (basis, kind, search)
        complex, comm, layout = dofs.complex, dofs.complex.comm, dofs.numbering.layout
        with PETSc.Log.Event("DivFreeBasis"):
            require_indexable(comm, layout.total, "dofs")
            self.conditions = Conditions(dofs, bcs)
            self.conditions.fixed_entities(self.dofs, complex.dim)
            self.fixed = self.conditions.fixed_entities(self.dofs, complex.dim - 1)
            self.active = np.ones(complex.num_cells, dtype=bool) if active is None else active
            if anywhere(comm, not self.active.all()):
                self.ignored = dofs.numbering.mark(dofs.of_cells[: self.active.size][~self.active])
                self.fixed |= self.ignored[dofs.of_facets[:, 0]]
            self.closed_roots = np.zeros(complex.num_cells, dtype=bool)
            self.closed_roots[closed_roots(complex.dual_graph(~self.fixed))] = True
            self.closed_roots &= self.active
            counts = map(
                np.count_nonzero, (self.free[: layout.size], self.active, self.closed_roots)
            )
            free, cells, self.num_closed = comm.allreduce(np.array(list(counts))).tolist()
            self.dim = free - (cells * len(dofs.reference.matrix) - self.num_closed)
        # These may refuse the space, which should not wait.
        if basis != "local":
            _ = self.basis

    @cached_property
    def sweeps(self) -> Sweeps:
        """The sweeps along a breadth-first forest of the dual graph."""
        return Sweeps(self.dofs, spanning_forest(self.dofs.complex.dual_graph(~self.fixed)))

    @cached_property
    def core(self) -> Core:
        """The lowest-order core."""
        self.require_unmirrored()
        return Core(self.dofs.complex, self.fixed)

    @cached_property
    def basis(self) -> Basis:
        """The basis that was asked for, checked against the count that the dual graph gives."""
        name, kind, search = self._recipe
        with PETSc.Log.Event("DivFreeBasis"):
            if name == "tree":
                basis = tree_basis(self.dofs, self.core, self.active, kind, search)
            elif name == "curl":
                basis = curl_basis(Curls(self.dofs, self.core, self.active, kind))
            else:
                basis = local_basis(self.dofs, self.core, self.active)
        return basis.of_dimension(self.dim)

    @property
    def cavities(self) -> Cavities:
        """The mesh's cavities, as the lowest-order basis has found them."""
        return self.core.cavities

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values and the balanced source."""
        bound = Source(self.dofs.pressures, source, self.active, **compiler)

        def targets() -> Targets:
            self.require_unmirrored()
            u, moments = self.boundary_values(), bound.moments()
            return Targets(u, self.balanced(u, moments, bound) if self.num_closed else moments)

        return targets

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return a copy of local dofs, changed along the tree to have the source."""
        u = start.copy()
        self.sweeps.correct(u, targets.source)
        return u

    def lift_with_cavities(self, targets: Targets, wanted: Array) -> ScalarArray:
        """Return the local dofs of a lift that has a given flux into each cavity."""
        core, dofs, comm = self.core, self.dofs, self.dofs.complex.comm
        require(
            comm,
            wanted.shape == (core.cavities.count,) and np.isfinite(wanted).all(),
            f"cavity_flux must hold one finite number for each of the {core.cavities.count} "
            "cavities, in the order of V0.cavities.",
        )
        wanted, u = comm.bcast(wanted), targets.boundary.copy()
        Sweeps(dofs, core.forest).correct(
            u, targets.source, wanted - core.cavity_fluxes(dofs.fluxes(u))
        )
        fluxes = dofs.fluxes(u)
        found = core.cavity_fluxes(fluxes)
        scale = comm.allreduce(np.abs(fluxes[dofs.complex.on_boundary]).sum())
        scale += comm.allreduce(np.abs(targets.source).sum())
        for n in np.flatnonzero(np.abs(found - wanted) > ROUND_OFF * scale):
            raise ValueError(
                f"Cavity {n} cannot take the flux {shown(wanted[n])}: the boundary conditions, the "
                f"source and the other cavities leave it {shown(found[n], 12)}. Ask for that."
            )
        return u

    def piece_sums(self, values: Array) -> Array:
        """Return the sums over the closed pieces."""
        return self.sweeps.piece_sums(values)

    def source_of(self, u: Array) -> ScalarArray:
        """Return the moments of the divergence."""
        return self.dofs.divergence(u)

    def pressure_of(self, residual: Array) -> ScalarArray:
        """Return the pressure, of zero mean on each closed piece."""
        pressure = self.sweeps.pressure(residual)
        pressure[~self.active] = 0
        if self.num_closed:
            volumes = self.dofs.pressures.volume_moments()
            integrals = (pressure * volumes).sum(axis=1)
            pressure[:, 0] -= self.sweeps.piece_means(integrals, volumes[:, 0])
        return pressure

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return the residual less the gradient that matches it on the tree and in the cells."""
        return self.free * (residual - self.dofs.gradient(self.sweeps.pressure(residual)))

    def strengths(self, u: Array) -> Array:
        """Return the factors of the core's generators."""
        return self.core.decompose(self.dofs.fluxes(u))[1]

    def generator_loads(self) -> list[ScalarArray]:
        """Return a basis of the linear forms that vanish on all curls, on the local dofs."""
        self.require_unmirrored()
        dofs, loads = self.dofs, []
        for on_facets in self.core.generator_loads():
            loads.append(dofs.zeros())
            weights = dofs.complex.facets.extend(on_facets)
            loads[-1][dofs.of_facets] = weights[:, None] * dofs.reference.to_modes[0]
        return loads

    def require_unmirrored(self) -> None:
        """Refuse a mesh on which every flux has changed its sign since the space was built."""
        if self.dofs.complex.is_mirrored():
            raise ValueError(
                "The mesh has been mirrored since this DivFreeSpace was built, which turns its "
                "fluxes round. Build the DivFreeSpace again, and any problem on it."
            )

    def balanced(
        self, boundary: Array, moments: Array, source: Source, must: BoolArray | bool = True
    ) -> ScalarArray:
        """Return a source's moments, less each closed piece's excess as a constant.

        The pieces that ``must`` balance may be marked, by their owned cells.
        """
        dofs, complex = self.dofs, self.dofs.complex
        facets, fluxes = complex.cell_facets[: complex.num_cells], dofs.fluxes(boundary)

        def per_cell(values: FloatArray) -> FloatArray:
            return values[facets].sum(axis=1)

        def doubts() -> Doubts:
            integrals, quadrature = source.accurate_integrals()
            terms = [(interpolation_order(source.data), np.abs(integrals))]
            for bc, marks in self.conditions.dirichlet:
                order: int | None = dofs.degree + 1
                if isinstance(bc, FluxBC):
                    order = interpolation_order(bc.data)
                    quadrature += per_cell(bc.quadrature_error())
                terms.append((order, per_cell(np.abs(fluxes) * marks[dofs.of_facets[:, 0]])))
            return Doubts(must * integrals, quadrature, terms)

        if not anywhere(complex.comm, boundary.any() or moments.any()):
            return moments
        # The whole moments set the scale: the first ones may be nothing but round-off.
        sizes = np.abs(boundary[dofs.of_facets]).sum(axis=1) * abs(dofs.reference.to_modes[0]).max()
        scale = np.abs(moments).sum(axis=1) + per_cell(sizes)
        outflow, volumes = dofs.outflow(boundary)[0], dofs.pressures.volume_moments()
        passing = per_cell(np.abs(fluxes))
        account = Account(must * moments[:, 0], must * outflow, scale, volumes[:, 0], passing)
        return (
            moments
            - excess_density(self.sweeps, account, doubts, source.warning)[:, None] * volumes
        )
