"""What a factorisation costs under each constraint.

The timings are fitted, in the seconds of a :class:`Budget`, and come in pairs: for 2D and 3D.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import BoolArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._solvers.table import couples_cells
from dolfinx_divfree._spaces.constraints.divergence import Divergence
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import Constraint, SpaceConstraint
from dolfinx_divfree._spaces.constraints.lagrange import SplitDivergence
from dolfinx_divfree._spaces.constraints.plain import Released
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


def fill_of(constraint: Constraint, a: Blocks) -> Fill | None:
    """Return the cost of factoring a form, if it has a subspace, for which there is a model.

    That of the first subspace is widened by the other unknowns on its mesh.
    """
    own = [a.get((n, n)) for n in constraint.firsts]
    pairs = list(zip(constraint.factors, own, strict=True))
    fills = [
        _FILLS[type(each)](each, form) for each, form in pairs if type(each) in _FILLS and form
    ]
    if not fills:
        return None
    plain = [
        (f.space.V, form)
        for each, form in pairs
        if type(each) not in _FILLS
        for f in each.fields
        if f.space
    ]
    widths = [each.width for each in fills if each.complex.mesh is fills[0].complex.mesh]
    widths += [_plain_width(V, form) for V, form in plain if V.mesh is fills[0].complex.mesh]
    return replace(fills[0], width=sum(widths))


def _plain_width(V: fem.FunctionSpace, a: fem.Form | None) -> float:
    """Return the dofs that a cut holds for each facet, by the entities that go with one."""
    dim, layout = V.mesh.topology.dim, V.dofmap.dof_layout
    if dim == 1 or V.ufl_element().is_real:
        return 0.0
    shares = [1, 1] if dim == 2 else [0.5, 1.5, 1] if V.mesh.ufl_cell().is_simplex else [1, 2, 1]
    counts = [len(layout.entity_dofs(n, 0)) for n in range(dim + 1)]
    return float(V.dofmap.bs * np.dot(counts, [*shares, a is not None and couples_cells(a)]))


def _fill(constraint: SpaceConstraint, a: fem.Form) -> Fill:
    dofs, complex = constraint.dofs, constraint.dofs.complex
    width, cut = math.comb(dofs.degree + complex.dim - 2, complex.dim - 1), ~complex.on_boundary
    if constraint.ignored is not None:
        cut &= ~constraint.ignored[dofs.of_entities(complex.dim - 1)[:, 0]]
    return Fill(width, (1.1e-5, 1.7e-5)[complex.dim - 2], complex, cut)


def _flux_fill(flow: Divergence, a: fem.Form) -> Fill:
    fill = replace(_fill(flow, a), width=flow.dofs.of_facets.shape[1])
    if not couples_cells(a):
        return fill
    return replace(fill, width=2.3 * fill.width, seconds=(2e-5, 4e-5)[fill.complex.dim - 2])


def _node_fill(flow: SplitDivergence, a: fem.Form) -> Fill:
    fill, index = _fill(flow, a), flow.dofs.complex.dim - 2
    width = (1.4, 0.88)[index] * (1 + couples_cells(a)) * fill.width
    return replace(fill, width=width, seconds=(2.2e-5, 5e-5)[index])


def _mixed_fill(velocity: Released | Storage, a: fem.Form) -> Fill:
    fill = _FILLS[type(velocity.flow)](velocity.flow, a)
    return replace(fill, width=1.2 * fill.width, seconds=0.6 * fill.seconds)


_FILLS: dict[type, Callable[..., Fill]] = {
    Divergence: _flux_fill,
    SplitDivergence: _node_fill,
    Storage: _mixed_fill,
    Released: _mixed_fill,
    Gauge: _fill,
}
