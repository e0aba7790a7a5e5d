"""The constraint ``div u = source`` on vector Lagrange elements, on a barycentric split."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray, digest
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.data.source import Source
from dolfinx_divfree._fem.data.values import Data, interpolation_order
from dolfinx_divfree._fem.data.walls import Walls
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.meshes import require_straight_simplices
from dolfinx_divfree._fem.hooks.pressures import Pressures
from dolfinx_divfree._meshes.parents import Parents, mapped
from dolfinx_divfree._spaces.bases.basis import Basis
from dolfinx_divfree._spaces.bases.cavities import Cavities, find_cavities
from dolfinx_divfree._spaces.bases.pivots import Pivots
from dolfinx_divfree._spaces.bases.split import split_basis
from dolfinx_divfree._spaces.constraints.balance import Account, Doubts, excess_density
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


class SplitDivergence(Solenoidal):
    """The lowest-order constraint on the parents' fluxes, and a dense one inside each parent.

    Attributes:
        pivots: The dofs that set the parents' fluxes.
        coarse: The constraint on those fluxes.
    """

    def __init__(
        self, dofs: Dofs, bcs: Iterable[fem.DirichletBC] | None, active: BoolArray | None = None
    ) -> None:
        """Take the space, its conditions, and which owned cells may carry flux."""
        _check_element(dofs)
        self.dofs, self.conditions, complex = dofs, Conditions(dofs, bcs), dofs.complex
        self.pressures, self._built_at = Pressures(complex, dofs.degree), self._geometry()
        self.active = np.ones(complex.num_cells, dtype=bool) if active is None else active
        if active is not None:
            self.ignored = dofs.numbering.mark(dofs.of_cells[: active.size][~active])
        with PETSc.Log.Event("DivFreeBasis"):
            parents = self._parents = Parents(dofs)
            self._inner = slice(parents.reference.num_rim * complex.dim, None)
            whole, held, slots = parents.whole(self.active), self.conditions.fixed, self.free
            self.walls = (
                Walls(dofs, self.conditions, self.ignored) if self.conditions.slips else None
            )
            if self.walls:
                held, slots = held | self.walls.on_wall, self.walls.slots(self.free)
            require(
                complex.comm,
                not parents.pull(held)[whole, self._inner].any(),
                "A boundary condition fixes dofs inside a split cell. It must lie on facets of the "
                "mesh before the split; to hold a region at rest, leave it out of cells=.",
            )
            fluxes = FluxDofs(fem.functionspace(parents.mesh, ("RT", 1)), "DivFreeSpace")
            self.pivots = Pivots(parents, fluxes, self.free & ~held)
            walls = FluxBC(fluxes, np.flatnonzero(self.pivots.fixed), 0.0)
            self.coarse = Divergence(fluxes, [walls], active=whole)
        roots = self.coarse.closed_roots[:, None] * np.eye(1, complex.dim + 1, dtype=np.int8)
        self.closed_roots = parents.to_children(roots) > 0
        moments = self.active.sum() * self.pressures.shape[1]
        count = slots[: dofs.numbering.layout.size].sum() - moments
        self.dim = complex.comm.allreduce(int(count)) + self.coarse.num_closed

    @cached_property
    def basis(self) -> Basis:
        """The basis of :func:`split_basis`."""
        self.require_current_basis()
        lowest = self.coarse.basis
        with PETSc.Log.Event("DivFreeBasis"):
            lowest = self.pivots.weak.extend(lowest, self.coarse.dofs)
            basis = split_basis(self.pivots, lowest, self.free, self.coarse.active, self.walls)
        return basis.of_dimension(self.dim)

    @cached_property
    def cavities(self) -> Cavities:
        """The cavities of the split mesh, which are in the order of the parents' cavities."""
        return find_cavities(self.dofs.complex)

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that gives the boundary values and the balanced source."""
        bound = Source(self.pressures, source, self.active, **compiler)

        def targets() -> Targets:
            self.require_current_basis()
            u, moments = self.boundary_values(), bound.moments()
            if self.coarse.num_closed:
                density = self._excess_density(u, moments, bound)
                moments -= self._parents.to_children(density[:, None])[:, None] * (
                    self.pressures.volume_moments()
                )
            return Targets(u, moments)

        return targets

    def boundary_values(self) -> ScalarArray:
        """Return local dofs that meet the conditions, those of the slip walls too."""
        values = super().boundary_values()
        return self.walls.values(values) if self.walls else values

    def confine(self, u: Array) -> ScalarArray:
        """Project local dofs onto those that meet the conditions with no data."""
        if not (walls := self.walls):
            return u * self.free
        return walls.apply(walls.forward, walls.slots(self.free) * walls.apply(walls.backward, u))

    def confine_load(self, load: Array) -> ScalarArray:
        """Apply the transpose of :meth:`confine`."""
        if not (walls := self.walls):
            return load * self.free
        on_slots = walls.slots(self.free) * walls.apply(walls.forward.T, load)
        return walls.apply(walls.backward.T, on_slots)

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return a copy of local dofs, with the tree's pivots and the inner dofs changed."""
        return self._lift(start, targets, lambda each: self.coarse.lift(each.boundary, each))

    def lift_with_cavities(self, targets: Targets, wanted: Array) -> ScalarArray:
        """Return the local dofs of a lift that has a given flux into each cavity."""
        return self._lift(
            targets.boundary, targets, lambda each: self.coarse.lift_with_cavities(each, wanted)
        )

    def piece_sums(self, values: Array) -> Array:
        """Return the sums over the closed pieces."""
        sums = self.coarse.sweeps.piece_sums(self._parents.of_children(values).sum(axis=1))
        return self._parents.to_children(sums[:, None])

    def source_of(self, u: Array) -> ScalarArray:
        """Return the moments of the divergence."""
        return self._parents.orthogonal_moments(self._divergence(u))

    def pressure_of(self, residual: Array) -> ScalarArray:
        """Return the pressure, of zero mean on each closed piece."""
        pressure, volumes = self._pressure(residual), self._parents.volumes
        # All Bernstein polynomials have the same integral.
        means = self.coarse.sweeps.piece_means(pressure.mean(axis=1) * volumes, volumes)
        pressure = (pressure - means[:, None]) * self.coarse.active[:, None]
        return self._parents.orthogonal_factors(pressure)

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return the residual less the gradient that matches it on the tree and the inner dofs."""
        return self.confine_load(residual - self._gradient(self._pressure(residual)))

    def strengths(self, u: Array) -> Array:
        """Return each generator's coefficient in ``u``, less what passes through weak facets."""
        fluxes = self.pivots.weak.without_flows(self.pivots.of(u), self.coarse.dofs)
        return self.coarse.strengths(fluxes)

    def generator_loads(self) -> list[ScalarArray]:
        """Return the generators' loads on the parents' fluxes, carried over to the velocity."""
        return [self.pivots.extend(load) for load in self.coarse.generator_loads()]

    def require_current_basis(self) -> None:
        """Refuse a mesh that has moved."""
        require(
            self.dofs.complex.comm,
            self._geometry() == self._built_at,
            "The mesh has moved since this DivFreeSpace was built, and a Lagrange basis depends on "
            "its geometry. Build the DivFreeSpace again, and any problem on it.",
        )

    def _geometry(self) -> int:
        return digest(self.dofs.complex.mesh.geometry.x)

    def _lift(
        self, start: Array, targets: Targets, lift_fluxes: Callable[[Targets], Array]
    ) -> ScalarArray:
        parents, reference = self._parents, self._parents.reference
        moments, fluxes = parents.moments(targets.source), self.pivots.of(start)
        lifted = lift_fluxes(Targets(fluxes, moments.sum(axis=1, keepdims=True)))
        u = start + self.pivots.embed(lifted - fluxes)
        moments -= self._divergence(u)
        change = mapped(parents.from_reference, moments @ reference.inverse.T)
        return u + parents.push(change, self._inner)

    def _divergence(self, u: Array) -> ScalarArray:
        parents = self._parents
        return mapped(parents.to_reference, parents.pull(u)) @ parents.reference.divergence.T

    def _pressure(self, residual: Array) -> ScalarArray:
        """Return the factors of each parent's Bernstein polynomials, which sum to 1."""
        parents = self._parents
        inner = parents.pull(residual)[:, self._inner]
        inner = mapped(parents.from_reference.transpose(0, 2, 1), inner)
        pressure = inner @ parents.reference.inverse
        drops = self.pivots.restrict(residual - self._gradient(pressure))
        return pressure + self.coarse.sweeps.pressure(drops)

    def _gradient(self, pressure: Array) -> ScalarArray:
        parents = self._parents
        forces = pressure @ parents.reference.divergence
        return parents.push(mapped(parents.to_reference.transpose(0, 2, 1), forces))

    def _excess_density(self, u: Array, moments: Array, source: Source) -> ScalarArray:
        """Return the constant that each parent's source must lose for its piece to balance."""
        parents, reference = self._parents, self._parents.reference
        weights, (normal, sizes) = reference.facet_weights, self.pivots.traces(u)

        walls = self.pivots.fixed[self.coarse.dofs.complex.cell_facets]

        def on_walls(values: Array) -> FloatArray:
            return (np.abs(values * weights).sum(axis=2) * walls).sum(axis=1)

        def total(values: Array) -> Array:
            return parents.of_children(values).sum(axis=1)

        def doubts() -> Doubts:
            integrals, quadrature = map(total, source.accurate_integrals())
            terms = [(interpolation_order(source.data), np.abs(integrals))]
            for bc, marks in self.conditions.dirichlet:
                if compat.holds_function(bc):
                    terms.append((self.dofs.degree + 1, on_walls(self.pivots.traces(u * marks)[0])))
            for slip in self.conditions.slips.values():
                of_cells = self.dofs.complex.cell_facets[: self.active.size]
                quadrature += total(slip.quadrature_error()[of_cells].sum(axis=1))
                terms.append((interpolation_order(slip.data), on_walls(normal)))
            jumps = (_jump_errors(normal, reference.facet_shapes) * walls).sum(axis=1)
            return Doubts(integrals, quadrature, terms, jumps)

        scale = total(np.abs(moments).sum(axis=1)) + on_walls(sizes)
        fluxes = (normal * weights).sum(axis=2)
        outflow, passing = fluxes.sum(axis=1), (np.abs(fluxes) * walls).sum(axis=1)
        account = Account(total(moments[:, 0]), outflow, scale, parents.volumes, passing)
        return excess_density(self.coarse.sweeps, account, doubts, source.warning)


def _jump_errors(normal: Array, shapes: FloatArray) -> FloatArray:
    """Return the error in each facet's flux if its data jump, as at the corner of a sliding lid."""
    fitted = np.einsum("fmn,pfn->pfm", shapes @ np.linalg.pinv(shapes), normal)
    most = np.abs(normal).max(axis=2)
    return np.where(np.abs(normal - fitted).max(axis=2) > 0.15 * most, 0.35 * most, 0)


def _check_element(dofs: Dofs) -> None:
    dim = dofs.complex.dim
    require_straight_simplices(dofs.complex.mesh, "DivFreeSpace on Lagrange elements")
    if dofs.degree < dim:
        raise ValueError(
            f"Lagrange elements of degree {dofs.degree} have too few divergence-free fields in "
            f"{dim}D. Use degree {dim} or more, on barycentric_refine(mesh); or an H(div) space, "
            "such as fem.functionspace(mesh, ('RT', 1))."
        )
    if not dofs.element.interpolation_is_identity:
        raise ValueError(
            "The dofs of this Lagrange variant are not values at nodes. Use the default variant."
        )
