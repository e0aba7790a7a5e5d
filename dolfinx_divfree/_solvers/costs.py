"""The cost model by which ``method="auto"`` chooses: what each solver is expected to take.

Costs are the seconds of one core of a nominal machine. They are fitted to the timings of
``./run benchmark auto``, and depend on counts alone, so all ranks and all runs agree. A wrong one
costs time, and never accuracy. A dict holds a number for each dimension of the mesh.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field, SpaceConstraint
from dolfinx_divfree._spaces.constraints.mixed import MixedVelocity


def couples_cells(a: fem.Form) -> bool:
    """Return whether a form has interior facet integrals, as viscosity on RT or BDM has."""
    return fem.IntegralType.interior_facet in a.integral_types


def is_viscous(flow: SpaceConstraint, a: fem.Form) -> bool:
    """Return whether a form on the divergence-free fields is one for the viscous iteration."""
    return flow.dofs.family == "vector Lagrange" or couples_cells(a)


# A first solve by iteration, with its set-up, if all goes well


def darcy(flow: Divergence) -> float:
    """Return the cost of Darcy flow. Slivers take more and dearer steps. Collective."""
    complex = flow.dofs.complex
    entries = complex.cells.total * flow.dofs.reference.facet_dofs.size**2
    on_good_cells = 0.02 + 2.5e-6 * complex.cells.total + 1e-7 * entries
    return on_good_cells * (1 + 5.5 * complex.share_of_slivers())


def viscous(flow: SpaceConstraint, factor: float = 1.0) -> float:
    """Return the cost of viscous flow, with a ``factor`` on the work for each unknown."""
    is_lagrange = flow.dofs.family == "vector Lagrange"
    for_each = {2: 2.6e-5, 3: 3.4e-5} if is_lagrange else {2: 4e-5, 3: 6.5e-5}
    return 0.04 + factor * for_each[flow.dofs.complex.dim] * flow.dim


def magnetostatics(gauge: Gauge, curls: Divergence | int) -> float:
    """Return the cost of a gauge on all cells. Collective.

    Args:
        gauge: The gauge.
        curls: The divergence-free fluxes among which its curls lie; in 2D, the number of the DG
            moments of those. Each such field that is no curl takes a further solve.
    """
    one_solve = 3e-6 * curls if isinstance(curls, int) else darcy(curls)
    others = (curls if isinstance(curls, int) else curls.dim) - gauge.dim
    return one_solve * (1.5 + 0.6 * min(others, 40))


def conductors(gauge: Gauge) -> float:
    """Return the cost of a gauge that leaves conductors out."""
    for_each = {2: 1.2e-5, 3: 1.5e-5}[gauge.dofs.complex.dim]
    return 0.03 + for_each * gauge.dofs.numbering.layout.total


def cavity_modes(gauge: Gauge, vectors: int) -> float:
    """Return the cost of Davidson's method on so many vectors, beyond that of Lanczos's steps."""
    return 0.3 + 6e-6 * vectors * gauge.dofs.numbering.layout.total


def viscous_modes(flow: SpaceConstraint, vectors: int) -> float:
    """Return the cost of Davidson's method on so many vectors, beyond that of Lanczos's steps."""
    return 1.0 + viscous(flow, 2.2 * vectors)


def plain(constraint: Constraint) -> float:
    """Return the cost of a plain space's assembly, its set-up and some thirty cycles."""
    return 0.01 + 3e-7 * _plain_entries(constraint)


# One step of an iteration


def multigrid_step(entries: float) -> float:
    """Return the cost of a step that reads so many entries of sparse matrices, on all ranks."""
    return 5e-4 + 3.5e-9 * entries


def viscous_step(entries: float, unknowns: int) -> float:
    """Return the cost of a step whose dense blocks have so many entries, on all ranks."""
    return 1e-3 + 4e-10 * entries + 3e-7 * unknowns


def plain_step(constraint: Constraint) -> float:
    """Return the cost of a step on a plain space."""
    return 2e-4 + 3e-9 * _plain_entries(constraint)


def _plain_entries(constraint: Constraint) -> int:
    """Return about the entries of a plain space's matrix."""
    space = constraint.fields[0].space
    assert space is not None
    return int(2 * constraint.dim * space.V.element.space_dimension)


SOLVES_PER_MODE = 12
"""About the cycles or solves that a search takes for each vibration mode, on good cells."""


def solid_cycle(entries: float) -> float:
    """Return the cost of a step for one vibration mode, with so many stored entries in ``K``."""
    return 2e-3 + 1e-8 * entries


# A factorisation

FLOPS = 1.2e10
"""The operations of an elimination in a second."""


def solid_factors(entries: float, operations: float, factor_entries: float, solves: int) -> float:
    """Return the cost of factoring an elastic solid, and of some solves in blocks.

    Args:
        entries: Those that its matrix stores.
        operations: Those of the elimination.
        factor_entries: The entries of the factors.
        solves: The number of right-hand sides.
    """
    return 2e-7 * entries + operations / (2 * FLOPS) + 2e-9 * solves * factor_entries


@dataclass(frozen=True)
class Fill:
    """What the cost of a factorisation by nested dissection follows from.

    Attributes:
        width: The unknowns that a separator holds for each facet of the mesh that it crosses.
        seconds: The cost for each unknown of the basis, the reduced matrix and its ordering.
        complex: The mesh.
        cut: Which of its local facets count in a separator.
    """

    width: float
    seconds: float
    complex: CellComplex
    cut: BoolArray


def fill_of(constraint: Constraint, a: Blocks) -> Fill | None:
    """Return the fill of a form, if it has a subspace among its unknowns.

    That of the first subspace is widened by all other unknowns on its mesh.
    """
    fills, others = [], []
    for n, factor in enumerate(constraint.factors):
        form = a.get((n, n))
        if not isinstance(factor, SpaceConstraint | MixedVelocity):
            others.append((factor.fields[0], form))
        elif form is not None:
            fills.append(_subspace_fill(factor, form))
    if not fills:
        return None
    mesh = fills[0].complex.mesh
    width = sum(each.width for each in fills if each.complex.mesh is mesh)
    for field, form in others:
        if field.space is not None and field.space.V.mesh is mesh:
            width += _plain_width(field, form)
    return replace(fills[0], width=width)


def _subspace_fill(constraint: SpaceConstraint | MixedVelocity, a: fem.Form) -> Fill:
    if isinstance(constraint, MixedVelocity):  # It has a larger matrix, and no basis to build.
        fill = _subspace_fill(constraint.flow, a)
        return replace(fill, width=1.2 * fill.width, seconds=0.6 * fill.seconds)
    dofs = constraint.dofs
    dim = dofs.complex.dim
    cut = ~dofs.complex.on_boundary
    if constraint.ignored is not None:
        cut &= ~constraint.ignored[dofs.of_entities(dim - 1)[:, 0]]
    width: float = math.comb(dofs.degree + dim - 2, dim - 1)  # A facet's moments.
    seconds = {2: 1.1e-5, 3: 1.7e-5}
    if dofs.family == "vector Lagrange":
        width *= {2: 1.4, 3: 0.88}[dim] * (2 if couples_cells(a) else 1)
        seconds = {2: 2.2e-5, 3: 5e-5}
    elif constraint.is_solenoidal:
        width = cast(Divergence, constraint).dofs.of_facets.shape[1]
        if couples_cells(a):
            width *= 2.3
            seconds = {2: 2e-5, 3: 4e-5}
    return Fill(width, seconds[dim], dofs.complex, cut)


def _plain_width(field: Field, a: fem.Form | None) -> float:
    """Return the dofs that a separator holds for each facet, by the entities that go with one."""
    assert field.space is not None
    V = field.space.V
    dim = V.mesh.topology.dim
    if dim == 1 or field.is_real:
        return 0.0
    # The vertices, edges and so on that a surface has for each of its facets.
    entities: list[float] = [1, 1]
    if dim == 3:
        entities = [0.5, 1.5, 1] if V.mesh.ufl_cell().is_simplex else [1, 2, 1]
    entities.append(a is not None and couples_cells(a))  # The cells on one side.
    dofs = [len(V.dofmap.dof_layout.entity_dofs(n, 0)) for n in range(dim + 1)]
    return float(V.dofmap.bs * np.dot(dofs, entities))
