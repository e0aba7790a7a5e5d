"""The constraint ``div u = source`` on an RT or BDM space."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray
from dolfinx_divfree._bases.basis import Basis
from dolfinx_divfree._bases.core import Core
from dolfinx_divfree._bases.curl import Curls, curl_basis
from dolfinx_divfree._bases.local import local_basis
from dolfinx_divfree._bases.sweeps import Sweeps
from dolfinx_divfree._bases.tree import tree_basis
from dolfinx_divfree._constraints.balance import ROUND_OFF, balanced_moments
from dolfinx_divfree._data.conditions import Conditions
from dolfinx_divfree._data.source import Source
from dolfinx_divfree._data.values import Data
from dolfinx_divfree._errors import require, shown
from dolfinx_divfree._graphs.exchange import anywhere
from dolfinx_divfree._graphs.spanning import closed_roots, spanning_forest
from dolfinx_divfree._hooks.fluxes import FluxDofs
from dolfinx_divfree._hooks.matrices import require_indexable
from dolfinx_divfree._interface import Constraint, Iteration, Targets
from dolfinx_divfree._methods.iterative import HybridIteration


class Divergence(Constraint):
    """The source of its targets is the divergence's moments in each owned cell.

    The basis and the trees are built when something first reads them, which is collective.

    Attributes:
        active: Which owned cells may carry flux.
        fixed: Which local facets have a given flux.
    """

    dofs: FluxDofs
    membership = (
        "It must be divergence-free and zero on the dofs of bcs: subtract lift(source) from it, "
        "or project it."
    )

    def __init__(
        self,
        dofs: FluxDofs,
        bcs: Iterable[fem.DirichletBC] | None = None,
        basis: str = "local",
        kind: str = "moments",
        search: str = "bfs",
        active: BoolArray | None = None,
    ) -> None:
        self.dofs, self._recipe = dofs, (basis, kind, search)
        complex, comm, layout = dofs.complex, dofs.complex.comm, dofs.numbering.layout
        with PETSc.Log.Event("DivFreeBasis"):
            require_indexable(comm, layout.total, "dofs")
            self.conditions = Conditions(dofs, bcs)
            self.conditions.fixed_entities(complex.dim)
            self.fixed, zero = (
                self.conditions.fixed_entities(complex.dim - 1),
                self.conditions.fixed,
            )
            self.active = np.ones(complex.num_cells, dtype=bool) if active is None else active
            if anywhere(comm, not self.active.all()):
                self.ignored = dofs.numbering.mark(dofs.of_cells[: self.active.size][~self.active])
                self.fixed, zero = (
                    self.fixed | self.ignored[dofs.of_facets[:, 0]],
                    zero | self.ignored,
                )
            self._closed_roots = np.zeros(complex.num_cells, dtype=bool)
            self._closed_roots[closed_roots(complex.dual_graph(~self.fixed))] = True
            self._closed_roots &= self.active
            counts = map(np.count_nonzero, (~zero[: layout.size], self.active, self._closed_roots))
            free, cells, self._num_closed = comm.allreduce(np.array(list(counts))).tolist()
            self.dim = free - (cells * len(dofs.reference.matrix) - self._num_closed)
        # These may refuse the space, which should not wait.
        if basis != "local":
            _ = self.basis

    @cached_property
    def sweeps(self) -> Sweeps:
        """Those of a breadth-first dual forest."""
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
        if (columns := basis.matrix.getSize()[1]) != self.dim:
            raise RuntimeError(
                f"The basis has {columns} columns, but the subspace has dimension {self.dim}. "
                "Please report this with the mesh."
            )
        return basis

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values and the balanced source."""
        bound = Source(self.dofs, source, self.active, **compiler)

        def targets() -> Targets:
            self.require_unmirrored()
            u = self.conditions.values()
            if self.ignored is not None:
                u[self.ignored] = 0
            if not self._num_closed:
                return Targets(u, bound.moments())
            return Targets(u, balanced_moments(self.dofs, self.sweeps, self.conditions, u, bound))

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

    def multiplier(self, residual: Array) -> fem.Function:
        """Return the pressure, of zero mean on each closed piece."""
        pressure = self.sweeps.pressure(residual)
        pressure[~self.active] = 0
        if self._num_closed:
            volumes = self.dofs.volume_moments()
            integrals = (pressure * volumes).sum(axis=1)
            pressure[:, 0] -= self.sweeps.piece_means(integrals, volumes[:, 0])
        return self.dofs.pressure_function(pressure)

    def iteration(self) -> Iteration:
        """Return CG on the facet pressures."""
        return HybridIteration(self.dofs, self.fixed, self.active, self._closed_roots)

    def require_unmirrored(self) -> None:
        """Refuse a mesh on which every flux has changed its sign since the space was built."""
        if self.dofs.complex.is_mirrored():
            raise ValueError(
                "The mesh has been mirrored since this DivFreeSpace was built, which turns its "
                "fluxes round. Build the DivFreeSpace again, and any problem on it."
            )
