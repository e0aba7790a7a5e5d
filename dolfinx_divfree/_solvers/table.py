"""Which iteration serves which constraint.

The timings are fitted, in the seconds of a :class:`Budget`, and come in pairs: for 2D and 3D.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from dolfinx import fem

from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.data.flux_bc import FluxBC
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.tensors import why_no_tensors
from dolfinx_divfree._solvers.darcy.iteration import HybridIteration
from dolfinx_divfree._solvers.darcy.storage import StorageIteration
from dolfinx_divfree._solvers.either import FirstThatServes
from dolfinx_divfree._solvers.iteration import Iteration, Means
from dolfinx_divfree._solvers.maxwell.conductors import ConductorIteration
from dolfinx_divfree._solvers.maxwell.induction import PlaneInduction, SpaceInduction
from dolfinx_divfree._solvers.maxwell.iteration import CurlIteration
from dolfinx_divfree._solvers.maxwell.modes import CurlModes
from dolfinx_divfree._solvers.viscous.condensation import Condensation
from dolfinx_divfree._solvers.viscous.hdiv import FacetCondensation
from dolfinx_divfree._solvers.viscous.inertial import InertialIteration
from dolfinx_divfree._solvers.viscous.iteration import ViscousIteration
from dolfinx_divfree._solvers.viscous.lagrange import RimCondensation
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Constraint
from dolfinx_divfree._spaces.constraints.lagrange import SplitDivergence
from dolfinx_divfree._spaces.constraints.storage import Storage


def has_iteration(constraint: Constraint) -> bool:
    """Return whether a constraint has one of its own, as a subspace's has."""
    return type(constraint) in _ITERATIONS


def iteration_for(constraint: Constraint, a: fem.Form, means: Means) -> Iteration:
    """Return the iteration that suits a form, or raise :class:`NotApplicableError`. Collective."""
    return _ITERATIONS[type(constraint)](constraint, a, means)


def modes_for(constraint: Constraint) -> Any:
    """Return the class that iterates for eigenpairs, or raise :class:`NotApplicableError`."""
    if type(constraint) is not Gauge:
        raise NotApplicableError("it finds the modes of a CotreeGauge alone")
    return CurlModes


def condensation_for(
    flow: Constraint, a: fem.Form
) -> tuple[Callable[[], Condensation], float] | None:
    """Return what condenses a viscous form, and the cost of a solve; ``None`` for Darcy flow."""
    return _CONDENSATIONS[type(flow)](flow, a)


def couples_cells(a: fem.Form) -> bool:
    """Return whether a form has interior facet integrals."""
    return fem.IntegralType.interior_facet in a.integral_types


def _facets(flow: Divergence, a: fem.Form) -> tuple[Callable[[], Condensation], float] | None:
    parts = flow.dofs, flow.fixed, flow.active, flow.closed_roots
    seconds = (4e-5, 6.5e-5)[flow.dofs.complex.dim - 2] * flow.dim
    return (partial(FacetCondensation, *parts), seconds) if couples_cells(a) else None


def _rims(flow: SplitDivergence, a: fem.Form) -> tuple[Callable[[], Condensation], float]:
    if reason := why_no_tensors(a, flow.dofs, cellwise=True):
        raise NotApplicableError(reason)
    parts = flow.pivots, flow.free, flow.coarse.active, flow.coarse.closed_roots, flow.walls
    return partial(RimCondensation, *parts), (2.6e-5, 3.4e-5)[flow.dofs.complex.dim - 2] * flow.dim


def _of_flow(flow: Any, a: fem.Form | None, means: Means) -> Any:
    if a is not None and (viscous := condensation_for(flow, a)):
        general = partial(ViscousIteration, flow, *viscous, means)
        if not couples_cells(a):
            return general()
        return FirstThatServes(partial(InertialIteration, flow, a, means), general)
    return HybridIteration(flow.dofs, flow.fixed, flow.active, flow.closed_roots, means)


def _with_storage(storage: Storage, a: fem.Form, means: Means) -> Iteration:
    if couples_cells(a):
        raise NotApplicableError("with a storage, the form must not couple cells")
    flow = storage.flow
    return StorageIteration(storage.pair, flow.fixed, flow.active, storage.levels, means)


def _in_gauge(gauge: Gauge, a: fem.Form, means: Means) -> Iteration:
    if gauge.has_conductors:
        return ConductorIteration(gauge, means)
    complex = gauge.dofs.complex
    if complex.dim == 2:
        plane = PlaneInduction(gauge.dropped.inverse)
        return CurlIteration(gauge.dropped, plane, plane.dim - gauge.dim)
    space = fem.functionspace(complex.mesh, ("RT", gauge.dofs.degree))
    fluxes = FluxDofs(space, "CotreeGauge", complex)
    curls = Divergence(fluxes, [FluxBC(fluxes, gauge.closed_faces(), 0.0)])
    induction = SpaceInduction(fluxes, curls.fixed, _of_flow(curls, None, means))
    return CurlIteration(gauge.dropped, induction, curls.dim - gauge.dim)


_CONDENSATIONS: dict[type, Callable[..., tuple[Callable[[], Condensation], float] | None]] = {
    Divergence: _facets,
    SplitDivergence: _rims,
}
_ITERATIONS: dict[type, Callable[..., Iteration]] = {
    Divergence: _of_flow,
    SplitDivergence: _of_flow,
    Storage: _with_storage,
    Gauge: _in_gauge,
}
