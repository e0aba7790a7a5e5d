"""Which iteration serves which constraint, and what a factorisation costs there.

The timings are fitted, in the seconds of a :class:`Budget`, and come in pairs: for 2D and 3D.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.tensors import why_no_tensors
from dolfinx_divfree._solvers.darcy.iteration import HybridIteration
from dolfinx_divfree._solvers.darcy.storage import StorageIteration
from dolfinx_divfree._solvers.iteration import Iteration, Means
from dolfinx_divfree._solvers.maxwell.induction import PlaneInduction, SpaceInduction
from dolfinx_divfree._solvers.maxwell.iteration import CurlIteration
from dolfinx_divfree._solvers.viscous.hdiv import FacetCondensation
from dolfinx_divfree._solvers.viscous.iteration import ViscousIteration
from dolfinx_divfree._solvers.viscous.lagrange import RimCondensation
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Constraint, SpaceConstraint
from dolfinx_divfree._spaces.constraints.lagrange import SplitDivergence
from dolfinx_divfree._spaces.constraints.plain import Plain, Released
from dolfinx_divfree._spaces.constraints.product import Product
from dolfinx_divfree._spaces.constraints.storage import Storage


@dataclass(frozen=True)
class Fill:
    """What a factorisation in a subspace costs.

    Attributes:
        width: The unknowns that a cut through the mesh holds for each of its facets.
        seconds: The cost for each unknown of the basis, the reduced matrix and its ordering.
        complex: The mesh.
        cut: Which of its local facets count in a cut.
    """

    width: float
    seconds: float
    complex: CellComplex
    cut: BoolArray


def iteration_for(constraint: Constraint, a: fem.Form, means: Means) -> Iteration:
    """Return the iteration that suits a form, or raise :class:`NotApplicableError`. Collective."""
    return _TABLE[type(constraint)][0](constraint, a, means)


def fill_of(constraint: Constraint, a: fem.Form) -> Fill | None:
    """Return the cost of factoring a form, if there is a model for it."""
    return _TABLE[type(constraint)][1](constraint, a)


def _couples_cells(a: fem.Form) -> bool:
    return fem.IntegralType.interior_facet in a.integral_types


def _on_fluxes(flow: Divergence, a: fem.Form | None, means: Means) -> Any:
    parts = flow.dofs, flow.fixed, flow.active, flow.closed_roots
    if a is None or not _couples_cells(a):
        return HybridIteration(*parts, means)
    seconds = (4e-5, 6.5e-5)[flow.dofs.complex.dim - 2] * flow.dim
    return ViscousIteration(flow, partial(FacetCondensation, *parts), seconds, means)


def _on_nodes(flow: SplitDivergence, a: fem.Form, means: Means) -> Iteration:
    if reason := why_no_tensors(a, flow.dofs, cellwise=True):
        raise NotApplicableError(reason)
    parts = flow.pivots, flow.free, flow.coarse.active, flow.coarse.closed_roots, flow.walls
    seconds = (2.6e-5, 3.4e-5)[flow.dofs.complex.dim - 2] * flow.dim
    return ViscousIteration(flow, partial(RimCondensation, *parts), seconds, means)


def _with_storage(storage: Storage, a: fem.Form, means: Means) -> Iteration:
    if _couples_cells(a):
        raise NotApplicableError("with a storage, the form must not couple cells")
    flow = storage.flow
    return StorageIteration(storage.pair, flow.fixed, flow.active, storage.levels, means)


def _in_gauge(gauge: Gauge, a: fem.Form, means: Means) -> Iteration:
    if gauge.has_conductors:
        raise NotApplicableError("it is made for magnetostatics, with all cells gauged")
    complex = gauge.dofs.complex
    if complex.dim == 2:
        plane = PlaneInduction(gauge.dropped.inverse)
        return CurlIteration(gauge.dropped, plane, plane.dim - gauge.dim)
    space = fem.functionspace(complex.mesh, ("RT", gauge.dofs.degree))
    fluxes = FluxDofs(space, "CotreeGauge", complex)
    curls = Divergence(fluxes, [FluxBC(fluxes, gauge.closed_faces(), 0.0)])
    induction = SpaceInduction(fluxes, curls.fixed, _on_fluxes(curls, None, means))
    return CurlIteration(gauge.dropped, induction, curls.dim - gauge.dim)


def _on_blocks(*_: object) -> Iteration:
    raise NotApplicableError("it is made for one unknown, and this problem has blocks")


def _fill(constraint: SpaceConstraint, a: fem.Form) -> Fill:
    dofs, complex = constraint.dofs, constraint.dofs.complex
    width, cut = math.comb(dofs.degree + complex.dim - 2, complex.dim - 1), ~complex.on_boundary
    if constraint.ignored is not None:
        cut &= ~constraint.ignored[dofs.of_entities(complex.dim - 1)[:, 0]]
    return Fill(width, (1.1e-5, 1.7e-5)[complex.dim - 2], complex, cut)


def _flux_fill(flow: Divergence, a: fem.Form) -> Fill:
    fill = replace(_fill(flow, a), width=flow.dofs.of_facets.shape[1])
    if not _couples_cells(a):
        return fill
    return replace(fill, width=2.3 * fill.width, seconds=(2e-5, 4e-5)[fill.complex.dim - 2])


def _node_fill(flow: SplitDivergence, a: fem.Form) -> Fill:
    fill, index = _fill(flow, a), flow.dofs.complex.dim - 2
    width = (1.4, 0.88)[index] * (1 + _couples_cells(a)) * fill.width
    return replace(fill, width=width, seconds=(2.2e-5, 5e-5)[index])


def _storage_fill(storage: Storage, a: fem.Form) -> Fill:
    fill = _flux_fill(storage.flow, a)
    return replace(fill, width=1.2 * fill.width, seconds=0.6 * fill.seconds)


def _block_fill(product: Product, a: fem.Form) -> Fill | None:
    """Return the cost of the first factor with a model, widened by the others' unknowns."""
    for each in product.factors:
        if each.dim and (fill := fill_of(each, a)):
            return replace(fill, width=fill.width * (product.dim / each.dim) ** 0.5)
    return None


_TABLE: dict[type, tuple[Callable[..., Iteration], Callable[..., Fill | None]]] = {
    Divergence: (_on_fluxes, _flux_fill),
    SplitDivergence: (_on_nodes, _node_fill),
    Storage: (_with_storage, _storage_fill),
    Gauge: (_in_gauge, _fill),
    Product: (_on_blocks, _block_fill),
    Plain: (_on_blocks, lambda *_: None),
    Border: (_on_blocks, lambda *_: None),
    Released: (_on_blocks, lambda velocity, a: fill_of(velocity.flow, a)),
}
