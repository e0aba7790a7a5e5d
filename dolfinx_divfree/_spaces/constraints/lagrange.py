"""The constraint ``div u = f`` on vector Lagrange elements, on a barycentric split.

These are the Scott-Vogelius elements. Each cell of a coarser mesh, a *parent*, is split at its
barycentre into *children*. If the degree is at least the dimension, the divergence maps the dofs in
a parent's interior onto all discontinuous polynomials of zero mean on its children. So the
constraint ``B u = f``, with ``B`` the matrix of ``(div u, q)``, falls into two parts:

1. Each parent's net outflow is the integral of ``f``. This is the constraint on the lowest-order
   Raviart-Thomas space of the parents. One Lagrange dof in each facet, the facet's *flux dof*, sets
   its flux.
2. The parent's interior dofs meet the other equations, by one dense matrix for all parents.

:class:`SplitDivergence` does both, to give the problems and the solvers a basis of the kernel of
``B``, a *lift* (some field that has the boundary values and the source), and the pressure.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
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
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._spaces.bases.basis import SubspaceBasis
from dolfinx_divfree._spaces.bases.cavities import Cavities, find_cavities
from dolfinx_divfree._spaces.bases.parent_fluxes import ParentFluxes
from dolfinx_divfree._spaces.bases.split import split_basis
from dolfinx_divfree._spaces.constraints.balance import (
    BalanceTerms,
    DiscretisationErrors,
    excess_density,
)
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.interface import Targets
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_JUMP_MISFIT = 0.15
"""Values on a facet jump if a linear fit misses one by more than this share of the largest.

For a jump at one end of a quadratic edge, with the values 1, 0, 0, the fit misses by a third.
"""
_JUMP_ERROR = 0.35
"""The error that such a facet's flux is allowed, as a share of its area times its largest value.

On that quadratic edge, Simpson's rule gives an error of a sixth.
"""


class SplitDivergence(Solenoidal):
    """The constraint ``B u = f`` on Lagrange elements. Construction and the methods are collective.

    Fields and linear forms are given on the local dofs. Moments and pressures have a row for each
    owned cell, in orthogonal polynomials. The private methods have a row for each owned parent
    instead, in the Bernstein polynomials of its children.

    A *piece* is a set of cells that free facets connect, and is *closed* if no flux can leave it.

    Attributes:
        parent_fluxes: The map to the fluxes through the parents' facets, and the flux dofs.
        coarse: The constraint on those fluxes.
    """

    def __init__(
        self, dofs: Dofs, bcs: Iterable[fem.DirichletBC] | None, active: BoolArray | None = None
    ) -> None:
        """Find the parents and the flux dofs, and count the kernel's dimension.

        Args:
            dofs: The vector Lagrange space.
            bcs: Conditions that cover whole facets of the parents. They may fix single components,
                or the normal one on a slip wall.
            active: Which owned cells may carry flux; by default all.
        """
        _check_element(dofs)
        complex = dofs.complex
        self.dofs = dofs
        self.conditions = Conditions(dofs, bcs)
        self.pressures = Pressures(complex, dofs.degree)
        self._geometry_when_built = self._geometry_hash()
        if active is None:
            self.active = np.ones(complex.num_cells, dtype=bool)
        else:
            self.active = active
            self.ignored = dofs.numbering.mark(dofs.of_cells[: active.size][~active])

        with PETSc.Log.Event("DivFreeBasis"):
            parents = Parents(dofs)
            self._parents = parents
            self._interior = slice(parents.reference.num_boundary_nodes * complex.dim, None)
            active_parents = parents.whole(self.active)

            has_condition = self.conditions.fixed
            is_unknown = self.free
            if self.conditions.slips:
                self.walls = Walls(dofs, self.conditions, self.ignored)
                has_condition = has_condition | self.walls.on_wall
                # On a slip wall, the unknowns are the free components in the wall's frame.
                is_unknown = self.walls.free_components(self.free)
            require(
                complex.comm,
                not parents.pull(has_condition)[active_parents, self._interior].any(),
                "A boundary condition fixes dofs inside a split cell. It must lie on facets of the "
                "mesh before the split; to hold a region at rest, leave it out of cells=.",
            )

            fluxes = FluxDofs(fem.functionspace(parents.mesh, ("RT", 1)), "DivFreeSpace")
            self.parent_fluxes = ParentFluxes(parents, fluxes, self.free & ~has_condition)
            no_flux = FluxBC(fluxes, np.flatnonzero(self.parent_fluxes.fixed), 0.0)
            self.coarse = Divergence(fluxes, [no_flux], active=active_parents)

        # A closed piece is marked by the first child of the parent that marks it.
        first_child = np.eye(1, complex.dim + 1, dtype=np.int8)
        self.closed_roots = parents.to_children(self.coarse.closed_roots[:, None] * first_child) > 0

        # Each moment of the divergence is an equation. One in each closed piece is redundant.
        num_unknowns = is_unknown[: dofs.numbering.layout.size].sum()
        num_equations = self.active.sum() * self.pressures.shape[1]
        surplus = allreduce(complex.comm, int(num_unknowns - num_equations))
        self.dim = surplus + self.coarse.num_closed

    @cached_property
    def basis(self) -> SubspaceBasis:
        """The basis of the kernel of ``B``, checked against the count of the dimension."""
        self.require_current_basis()
        lowest = self.coarse.basis
        with PETSc.Log.Event("DivFreeBasis"):
            lowest = self.parent_fluxes.weak.complete_basis(lowest, self.coarse.dofs)
            basis = split_basis(
                self.parent_fluxes, lowest, self.free, self.coarse.active, self.walls
            )
        basis.require_dimension(self.dim)
        return basis

    @cached_property
    def cavities(self) -> Cavities:
        """The voids that the split mesh encloses, which are in the order of the parents' ones."""
        return find_cavities(self.dofs.complex)

    def bind(self, source: Data | None, **compiler: Any) -> Callable[[], Targets]:
        """Return a function that evaluates the boundary values and the source's moments anew.

        Calling it is collective. It makes the source balance in each closed piece, or raises.

        Args:
            source: ``f``, in any form that a user may give. ``None`` is zero.
            **compiler: Keywords for ``fem.form``.
        """
        checked_source = Source(self.pressures, source, self.active, **compiler)

        def targets() -> Targets:
            self.require_current_basis()
            boundary = self.boundary_values()
            moments = self.drained(checked_source, boundary)
            if self.coarse.num_closed:
                in_parents = self._excess_density(boundary, moments, checked_source)
                in_cells = self._parents.to_children(in_parents[:, None])
                moments -= in_cells[:, None] * self.pressures.volume_moments()
            return Targets(boundary, moments)

        return targets

    def boundary_values(self) -> ScalarArray:
        """Return local dofs that meet the conditions, those of the slip walls too."""
        values = super().boundary_values()
        return self.walls.values(values) if self.walls else values

    def confine(self, u: Array) -> ScalarArray:
        """Project a field onto those that meet the homogeneous boundary conditions."""
        walls = self.walls
        if not walls:
            return u * self.free
        in_wall_frames = walls.free_components(self.free) * walls.apply(walls.backward, u)
        return walls.apply(walls.forward, in_wall_frames)

    def confine_load(self, load: Array) -> ScalarArray:
        """Apply the transpose of :meth:`confine`, which takes the walls' forces out of a load."""
        walls = self.walls
        if not walls:
            return load * self.free
        in_wall_frames = walls.free_components(self.free) * walls.apply_transposed(
            walls.forward, load
        )
        return walls.apply_transposed(walls.backward, in_wall_frames)

    def lift(self, start: Array, targets: Targets) -> ScalarArray:
        """Return a field that has the targets' source, given one that has the boundary values.

        The two differ in the flux dofs of a spanning tree's facets, and inside the parents.
        """
        return self._lift(start, targets, lambda coarse: self.coarse.lift(coarse.boundary, coarse))

    def lift_with_cavities(self, targets: Targets, wanted: Array) -> ScalarArray:
        """Return a field that meets the targets, and has the ``wanted`` flux into each cavity."""
        return self._lift(
            targets.boundary, targets, lambda coarse: self.coarse.lift_with_cavities(coarse, wanted)
        )

    def piece_sums(self, values: Array) -> Array:
        """Return for each owned cell the sum of ``values`` over its piece, or 0 if that is open."""
        sums = self.coarse.sweeps.piece_sums(self._sum_over_children(values))
        return self._parents.to_children(sums[:, None])

    def source_of(self, u: Array) -> ScalarArray:
        """Return ``B u``, the moments of the divergence."""
        return self._parents.orthogonal_moments(self._divergence(u))

    def pressure_of(self, residual: Array) -> ScalarArray:
        """Return the ``p`` with ``B^T p = residual``, of zero mean on each closed piece."""
        pressure = self._pressure(residual)
        volumes = self._parents.volumes
        # All Bernstein polynomials have the same integral, and they sum to 1.
        means = self.coarse.sweeps.piece_means(pressure.mean(axis=1) * volumes, volumes)
        pressure = (pressure - means[:, None]) * self.coarse.active[:, None]
        return self._parents.orthogonal_coefficients(pressure)

    def imbalance(self, residual: Array) -> ScalarArray:
        """Return ``residual - B^T p`` on the free dofs, with the ``p`` that the tree gives.

        It is zero exactly if the residual vanishes on the divergence-free fields.
        """
        return self.confine_load(residual - self._divergence_transposed(self._pressure(residual)))

    def generator_coefficients(self, u: Array) -> Array:
        """Return the coefficient of each generator in a divergence-free field, on all ranks.

        The generators are the flows on the parents that are no curls, each with a unit flux. What
        passes through the facets that the conditions nearly close does not count.
        """
        fluxes = self.parent_fluxes.weak.open_part(
            self.parent_fluxes.fluxes_of(u), self.coarse.dofs
        )
        return self.coarse.generator_coefficients(fluxes)

    def generator_loads(self) -> list[ScalarArray]:
        """Return independent linear forms that vanish on all curls, one for each generator."""
        return [
            self.parent_fluxes.fluxes_transposed(load) for load in self.coarse.generator_loads()
        ]

    def require_current_basis(self) -> None:
        """Refuse a mesh that has moved, since a Lagrange basis depends on its geometry."""
        require(
            self.dofs.complex.comm,
            self._geometry_hash() == self._geometry_when_built,
            "The mesh has moved since this DivFreeSpace was built, and a Lagrange basis depends on "
            "its geometry. Build the DivFreeSpace again, and any problem on it.",
        )

    def _geometry_hash(self) -> int:
        """Return a hash of this rank's coordinates. Not collective."""
        return digest(self.dofs.complex.mesh.geometry.x)

    def _lift(
        self, start: Array, targets: Targets, lift_fluxes: Callable[[Targets], Array]
    ) -> ScalarArray:
        """Return ``start``, corrected on the flux dofs and then inside the parents.

        Args:
            start: A field that has the boundary values.
            targets: Holds the source.
            lift_fluxes: Solves the parents' constraint. It takes the fluxes of ``start`` and each
                parent's source, and returns the local fluxes that balance it.
        """
        parents = self._parents
        moments = parents.moments(targets.source)
        fluxes = self.parent_fluxes.fluxes_of(start)
        integrals = moments.sum(axis=1, keepdims=True)
        lifted_fluxes = lift_fluxes(Targets(fluxes, integrals))
        u = start + self.parent_fluxes.embed(lifted_fluxes - fluxes)

        # What is still missing has zero mean in each parent.
        moments -= self._divergence(u)
        change = mapped(parents.from_reference, moments @ parents.reference.inverse.T)
        return u + parents.push(change, self._interior)

    def _divergence(self, u: Array) -> ScalarArray:
        """Return the Bernstein moments of ``div u`` in each owned parent."""
        parents = self._parents
        return mapped(parents.to_reference, parents.pull(u)) @ parents.reference.divergence.T

    def _divergence_transposed(self, pressure: Array) -> ScalarArray:
        """Return ``(p, div v)`` for each local dof, given the Bernstein coefficients of ``p``."""
        parents = self._parents
        on_reference = pressure @ parents.reference.divergence
        return parents.push(mapped(parents.to_reference.transpose(0, 2, 1), on_reference))

    def _pressure(self, residual: Array) -> ScalarArray:
        """Return the Bernstein coefficients of a ``p`` with ``B^T p = residual``."""
        parents = self._parents
        # A parent's interior dofs see all of its pressure but the mean.
        inside = parents.pull(residual)[:, self._interior]
        inside = mapped(parents.from_reference.transpose(0, 2, 1), inside)
        pressure = inside @ parents.reference.inverse

        # What is left on the flux dofs gives the means. A constant adds to every coefficient.
        on_fluxes = self.parent_fluxes.embed_transposed(
            residual - self._divergence_transposed(pressure)
        )
        return pressure + self.coarse.sweeps.pressure(on_fluxes)

    def _excess_density(self, boundary: Array, moments: Array, source: Source) -> ScalarArray:
        """Return the constant that each owned parent's source must lose for its piece to balance.

        Args:
            boundary: The boundary values, on the local dofs.
            moments: The moments of the source, in the owned cells.
            source: The source itself, which is integrated more accurately if there is an imbalance.
        """
        normal_traces, magnitudes = self.parent_fluxes.traces(boundary)
        scale = self._sum_over_children(np.abs(moments).sum(axis=1))
        scale = scale + self._integral_of_modulus_on_walls(magnitudes)
        fluxes = (normal_traces * self._parents.reference.facet_weights).sum(axis=2)
        terms = BalanceTerms(
            source=self._sum_over_children(moments[:, 0]),
            outflow=fluxes.sum(axis=1),
            scale=scale,
            volumes=self._parents.volumes,
            gross_flux=self._sum_over_walls(np.abs(fluxes)),
        )
        estimate_errors = partial(self._discretisation_errors, source, boundary, normal_traces)
        return excess_density(self.coarse.sweeps, terms, estimate_errors, source.warning)

    def _discretisation_errors(
        self, source: Source, boundary: Array, normal_traces: Array
    ) -> DiscretisationErrors:
        """Return what may explain an imbalance, in each owned parent.

        Args:
            source: The source.
            boundary: The boundary values, on the local dofs.
            normal_traces: Their normal component times the area, at each node of each facet.
        """
        integrals, quadrature = source.accurate_integrals()
        integrals = self._sum_over_children(integrals)
        quadrature = self._sum_over_children(quadrature)
        interpolated = [(interpolation_order(source.data), np.abs(integrals))]

        for bc, is_its_dof in self.conditions.dirichlet:
            if compat.holds_function(bc):
                its_traces, _ = self.parent_fluxes.traces(boundary * is_its_dof)
                size = self._integral_of_modulus_on_walls(its_traces)
                interpolated.append((self.dofs.degree + 1, size))
        for slip in self.conditions.slips.values():
            cell_facets = self.dofs.complex.cell_facets[: self.active.size]
            quadrature += self._sum_over_children(slip.quadrature_error()[cell_facets].sum(axis=1))
            size = self._integral_of_modulus_on_walls(normal_traces)
            interpolated.append((interpolation_order(slip.data), size))

        jumps = _jump_errors(normal_traces, self._parents.reference.facet_barycentric)
        return DiscretisationErrors(
            integrals, quadrature, interpolated, jumps=self._sum_over_walls(jumps)
        )

    def _sum_over_children(self, values: Array) -> Array:
        """Return for each owned parent the sum of values that are given on the owned cells."""
        return self._parents.of_children(values).sum(axis=1)

    def _sum_over_walls(self, values: FloatArray) -> FloatArray:
        """Sum values of shape ``(owned parents, facets)`` over the fixed facets. Not collective."""
        is_fixed = self.parent_fluxes.fixed[self.coarse.dofs.complex.cell_facets]
        return (values * is_fixed).sum(axis=1)

    def _integral_of_modulus_on_walls(self, traces: Array) -> FloatArray:
        """Return about the integral of a modulus over each owned parent's fixed facets.

        Not collective. ``traces`` has the value times the area at each node of each facet.
        """
        weights = self._parents.reference.facet_weights
        return self._sum_over_walls(np.abs(traces * weights).sum(axis=2))


def _jump_errors(normal_traces: Array, barycentric: FloatArray) -> FloatArray:
    """Return the error that each facet's flux is allowed if its data jump, and otherwise zero.

    Data jump where a sliding lid meets a wall: the lid's velocity at the corner crosses the wall.

    Args:
        normal_traces: ``u . n`` times the area, shape ``(parents, facets, nodes of a facet)``.
        barycentric: The nodes' coordinates in the parent, shape ``(facets, nodes, dim + 1)``.
    """
    onto_linears = barycentric @ np.linalg.pinv(barycentric)
    linear_fit = np.einsum("fmn,pfn->pfm", onto_linears, normal_traces)
    misfit = np.abs(normal_traces - linear_fit).max(axis=2)
    largest = np.abs(normal_traces).max(axis=2)
    return np.where(misfit > _JUMP_MISFIT * largest, _JUMP_ERROR * largest, 0)


def _check_element(dofs: Dofs) -> None:
    """Refuse cells, a degree or a variant of the element for which this construction fails."""
    dim = dofs.complex.dim
    require_straight_simplices(dofs.complex.mesh, "DivFreeSpace on Lagrange elements")
    if dofs.degree < dim:
        raise ValueError(
            f"Lagrange elements of degree {dofs.degree} have too few divergence-free fields in "
            f"{dim}D. Write mesh = barycentric_refine(mesh)[0], with the velocity in "
            f'("Lagrange", {dim}, ({dim},)) and any pressure in ("DG", {dim - 1}). Or take an '
            'H(div) pair on the mesh as it is, such as ("BDM", 2) and ("DG", 1).'
        )
    if not dofs.element.interpolation_is_identity:
        raise ValueError(
            "The dofs of this Lagrange variant are not values at nodes. Use the default variant."
        )
