"""The load of a surface current, made divergence-free so that a gauged problem accepts it.

A current ``K`` on some facets ``S`` gives the load ``L(v) = (K, v_t)_S``, where ``v_t`` is the
tangential trace. A tree-cotree gauge needs ``L(k) = 0`` for the curl-free fields ``k`` that it
drops, which says that ``K`` has no surface divergence. An interpolated current does not quite meet
that.

So ``K`` loses its L2 projection onto the traces of those fields. With ``G`` a basis of them, ``M``
the mass matrix of the traces on ``S``, and ``b`` the assembled load::

    (G^T M G) y = G^T b,    K <- K - G y

``CotreeGauge.sheet_current`` offers this to users.
"""

from typing import Any

from petsc4py import PETSc

import ufl

from dolfinx_divfree._arrays import ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.values import require_on_mesh
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import assemble_matrix, assemble_vector, compile_form
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._spaces.constraints.gauge import Gauge

_RELATIVE_SHIFT = 1e-10
"""The share by which the diagonal of ``G^T M G`` is raised, as the traces may be dependent."""
_DIAGONAL_FLOOR = 1e-12
"""The share of the largest entry of ``M`` that is added too, as a field off ``S`` has no trace."""
_REFINEMENT_STEPS = 3
"""The number of solves. Those after the first take out the error that the two shifts cause."""


def sheet_load(gauge: Gauge, K: Any, measure: ufl.Measure) -> ufl.Form:
    """Return the load of the divergence-free surface current that is nearest to ``K``. Collective.

    Args:
        gauge: The gauge, whose dropped fields the load will vanish on.
        K: The current, as a Function or a UFL vector.
        measure: The facets ``S``, on the boundary or inside.
    """
    dofs = gauge.dofs
    mesh = dofs.complex.mesh
    integral_type = measure.integral_type() if isinstance(measure, ufl.Measure) else None
    if integral_type not in ("exterior_facet", "interior_facet"):
        raise ValueError(
            "sheet_current takes a measure on facets, ds or dS. For a current in cells, use "
            "DivFreeSpace(V, cells=coil).project(J)."
        )
    if getattr(K, "ufl_shape", None) != (mesh.geometry.dim,):
        raise ValueError(f"K must be a Function or UFL vector with {mesh.geometry.dim} components.")
    require_on_mesh(K, mesh, "K")

    # The load and its correction must share one rule. This one is exact for M on flat facets, and
    # has four degrees to spare for K.
    if "quadrature_degree" not in measure.metadata():
        metadata = {**measure.metadata(), "quadrature_degree": 2 * dofs.degree + 4}
        measure = measure(measure.subdomain_id(), metadata=metadata)
    v = ufl.TestFunction(dofs.V)
    n = ufl.FacetNormal(mesh)

    def tangential(w: Any) -> Any:
        w = w - ufl.dot(w, n) * n
        return ufl.avg(w) if integral_type == "interior_facet" else w

    def load_of(current: Any) -> ufl.Form:
        return ufl.inner(tangential(current), tangential(v)) * measure

    mass_form = compile_form(load_of(ufl.TrialFunction(dofs.V)), dofs, 2, "the measure")
    load = assemble_vector(compile_form(load_of(K), dofs, 1, "K"), dofs, None, "K")
    require(
        dofs.comm,
        largest(dofs.comm, load * gauge.free) > 0,
        "K drives nothing: it is zero, or has no facet without A x n given. Check the measure.",
    )
    basis = gauge.dropped.basis()
    options = Options("divfree_sheet_")
    mass = assemble_matrix(mass_form, dofs, None, "the measure")
    curl_free_part = _projection(dofs, basis, mass, load, options)
    return load_of(K - dofs.function(curl_free_part))


def _projection(
    dofs: Dofs, basis: PETSc.Mat, mass: PETSc.Mat, load: ScalarArray, options: Options
) -> ScalarArray:
    """Return the owned dofs of ``G y``, where ``(G^T M G) y = G^T b``. Collective.

    The system is singular but consistent. A shifted matrix is factored, and the solution refined.

    Args:
        dofs: The N1curl space.
        basis: ``G``.
        mass: ``M``.
        load: ``b``, on the local dofs.
        options: The PETSc options of the factorisation.
    """
    gram = mass.ptap(basis)
    diagonal = gram.getDiagonal()
    floor = _DIAGONAL_FLOOR * largest(dofs.comm, mass.getDiagonal().array)
    diagonal.array[:] = (1 + _RELATIVE_SHIFT) * diagonal.array + floor
    gram.setOption(gram.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    gram.setDiagonal(diagonal)
    factor = Factor(new_solver(dofs.comm, options), gram, options)

    owned = slice(dofs.numbering.layout.size)
    projection = dofs.zeros()[owned]
    for _ in range(_REFINEMENT_STEPS):
        residual = multiply(basis, load[owned] - multiply(mass, projection), transpose=True)
        projection = projection + multiply(basis, factor.solve(residual))
    return projection
