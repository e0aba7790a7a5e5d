"""The A-V form of eddy currents: a gauged vector potential ``A`` beside a scalar one ``V``.

In the conductors the electric field is ``E = -s A + w x curl A - grad V``, with ``s`` from the time
derivative and ``w`` their velocity. The equations are

    (nu curl A, curl v) - (sigma E, v) = L(v),        (sigma E, grad q) = 0.

They do not change if ``A`` gains a gradient ``grad f`` and ``V`` loses ``s f``. A gauge of ``A``
must take out just that freedom, and which one does so depends on ``s``:

- With ``s = 0`` the gradients are free in the conductors too, so the gauge must cover all cells.
- Otherwise a gauge on the air leaves them free in the conductors. There ``V`` is held at zero
  instead, wherever ``A`` can take up its gradient. That is everywhere but on the conditions' dofs.
  A gauge on all cells serves too, if the two degrees are equal.

Either way some equations are dropped, which follow from the others. ``gauges.py`` checks that the
solution meets them.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, BoolArray
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.hooks import compat, symbolic
from dolfinx_divfree._fem.hooks.elements import family_of
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._fem.hooks.symbolic import TEST, TRIAL
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._problems.notations import function_space
from dolfinx_divfree._problems.statement import ScalarPotential, Statement
from dolfinx_divfree._problems.unknowns import Grid
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.subspace import Subspace, constraint_of

_DIRECTION = (0.9, 0.7, 0.5)
"""That of the uniform field with which the forms are probed. No user's axis is likely to be it."""
_DEPENDENT = 1e-9
"""The relative determinant below which the probe's two equations are one. Its round-off grows
with the cells, whose integrals it sums."""


def with_scalar_potentials(statement: Statement, **compiler: Any) -> Statement:
    """Return a statement in which each A-V form has just one solution. Collective."""
    families = [family_of(function_space(space)) for space in statement.spaces]
    for n, space in enumerate(statement.spaces):
        if families[n] != "N1curl" or not isinstance(space, Subspace):
            continue
        for m, family in enumerate(families):
            if family == "Lagrange" and _is_potential(statement, n, m, **compiler):
                statement = _gauged(statement, n, m, **compiler)
    return statement


def _is_potential(statement: Statement, n: int, m: int, **compiler: Any) -> bool:
    """Return whether the unknown ``m`` is the scalar potential of the gauge ``n``."""
    a = statement.derivative or statement.a
    blocks = [[a[i][j] for j in (n, m)] for i in (n, m)]
    if not all(isinstance(form, ufl.Form) for row in blocks for form in row):
        return False
    if not _has_gradient(a[n][m], TRIAL) or not _has_gradient(a[m][n], TEST):
        return False
    # For A = e and V = e.x, the two equations must be one: some mixture has no electric field.
    probes = np.array([[_probed(form, **compiler) for form in row] for row in blocks])
    products = probes[0, 0] * probes[1, 1], probes[0, 1] * probes[1, 0]
    return not abs(products[0] - products[1]) > _DEPENDENT * max(map(abs, products))


def _has_gradient(form: ufl.Form, number: int) -> bool:
    """Return whether a bilinear form holds the gradient of one argument, and not its value."""
    if len(form.arguments()) != 2 or symbolic.undifferentiated_terms(form, number) is not None:
        return False
    return symbolic.differentiated_terms(form, number) is not None


def _probed(form: Any, **compiler: Any) -> complex:
    """Return a block's value for a uniform vector potential, or a scalar one with that gradient."""
    x = ufl.SpatialCoordinate(form.integrals()[0].ufl_domain())
    e = ufl.as_vector(_DIRECTION[: len(x)])
    expanded = ufl.algorithms.expand_derivatives(form)
    fields = {each: e if each.ufl_shape else ufl.dot(e, x) for each in expanded.arguments()}
    number = symbolic.substituted(expanded, fields)
    if number is None:
        return 0.0
    compiled = fem.form(number, dtype=SCALAR, **compiler)
    return complex(allreduce(compiled.mesh.comm, fem.assemble_scalar(compiled)))


def _gauged(statement: Statement, n: int, m: int, **compiler: Any) -> Statement:
    """Return the statement with the gauge that suits the potentials at two places."""
    gauge = cast(Gauge, constraint_of(statement.spaces[n]))
    S = statement.spaces[m]
    spaces, bcs = list(statement.spaces), list(statement.bcs)
    nullspace = statement.nullspace
    conditions = Conditions(Space(S), bcs[m])
    held = np.zeros_like(conditions.fixed)
    a = statement.derivative or statement.a
    has_mass = symbolic.undifferentiated_terms(a[m][n], TRIAL) is not None
    if gauge.has_conductors and has_mass:
        is_kept = _on_conditions(gauge, conditions.space, compiler.get("entity_maps") or ())
        held = ~(is_kept | conditions.fixed)
        has_free_dofs = anywhere(S.mesh.comm, (is_kept & ~conditions.fixed).any())
        if isinstance(nullspace, list) and not has_free_dofs:
            nullspace = [each for each in nullspace if getattr(each, "function_space", None) != S]
        bcs[m] = [fem.dirichletbc(SCALAR(0), np.flatnonzero(held).astype(np.int32), S), *bcs[m]]
    elif gauge.has_conductors:
        spaces[n] = Subspace(Gauge(gauge.dofs, gauge.conditions.bcs, gauge.cardinal.kind))
    potential = ScalarPotential(n, m, held)
    P = statement.P if has_mass else _with_curl_term(statement, n)
    potentials = [*statement.potentials, potential]
    return replace(
        statement, spaces=spaces, bcs=bcs, P=P, nullspace=nullspace, potentials=potentials
    )


def _with_curl_term(statement: Statement, n: int) -> Grid | None:
    """Return ``P`` with a gauge's curl term as its block, for which it has an iteration."""
    count = len(statement.spaces)
    P = [list(row) for row in statement.P or [[None] * count] * count]
    own = statement.a[n][n]
    if P[n][n] is None and isinstance(own, ufl.Form):
        P[n][n] = symbolic.differentiated_terms(own, TEST)
    return P


def _on_conditions(gauge: Gauge, space: Space, entity_maps: Any) -> BoolArray:
    """Return which local dofs of a Lagrange space lie where the gauge's conditions hold."""
    complex = gauge.dofs.complex
    S = space.V
    cell_dofs = S.dofmap.list
    cells = np.arange(len(cell_dofs), dtype=np.int32)
    if S.mesh is not complex.mesh:  # A submesh's cells keep the order of their vertices.
        topology = compat.unwrapped(S.mesh.topology)
        maps = [each for each in entity_maps if compat.unwrapped(each.sub_topology) is topology]
        if not maps:
            raise ValueError("The scalar potential must be on the mesh of A, or on its submesh.")
        cells = maps[0].sub_topology_to_topology(cells, inverse=False)
    element = S.ufl_element().basix_element
    is_kept = np.zeros(cell_dofs.shape, dtype=bool)
    for dim, is_fixed in enumerate(gauge.fixed_closure()):
        positions = np.array(element.entity_dofs[dim], dtype=np.int32)
        is_kept[:, positions] = is_fixed[complex.cell_entities(dim)[cells]][..., None]
    return space.numbering.mark(cell_dofs[is_kept])
