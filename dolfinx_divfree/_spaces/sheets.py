"""The load of a current on facets, made divergence-free there."""

from typing import Any

import ufl

from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.data.values import require_on_mesh
from dolfinx_divfree._fem.hooks.forms import assemble_matrix, assemble_vector, compile_form
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._spaces.constraints.gauge import Gauge


def sheet_load(gauge: Gauge, K: Any, measure: ufl.Measure) -> ufl.Form:
    """Return the load of the nearest current that vanishes on the dropped fields. Collective.

    What is taken off is the projection of ``K`` onto those fields' tangential traces.
    """
    dofs, mesh = gauge.dofs, gauge.dofs.complex.mesh
    kind = measure.integral_type() if isinstance(measure, ufl.Measure) else None
    if kind not in ("exterior_facet", "interior_facet"):
        raise ValueError(
            "sheet_current takes a measure on facets, ds or dS. For a current in cells, use "
            "DivFreeSpace(V, cells=coil).project(J)."
        )
    if getattr(K, "ufl_shape", None) != (mesh.geometry.dim,):
        raise ValueError(f"K must be a Function or UFL vector with {mesh.geometry.dim} components.")
    require_on_mesh(K, mesh, "K")
    # The load and its correction must share one rule.
    if "quadrature_degree" not in measure.metadata():
        measure = measure(
            measure.subdomain_id(),
            metadata={**measure.metadata(), "quadrature_degree": 2 * dofs.degree + 4},
        )
    v, n = ufl.TestFunction(dofs.V), ufl.FacetNormal(mesh)

    def along(w: Any) -> Any:
        w = w - ufl.dot(w, n) * n
        return ufl.avg(w) if kind == "interior_facet" else w

    def load_of(current: Any) -> ufl.Form:
        return ufl.inner(along(current), along(v)) * measure

    mass = compile_form(load_of(ufl.TrialFunction(dofs.V)), dofs, 2, "the measure")
    load = assemble_vector(compile_form(load_of(K), dofs, 1, "K"), dofs, None, "K")
    require(
        dofs.comm,
        largest(dofs.comm, load * gauge.free) > 0,
        "K drives nothing: it is zero, or has no facet without A x n given. Check the measure.",
    )
    basis, options = gauge.dropped.basis(), Options("divfree_sheet_")
    mass = assemble_matrix(mass, dofs, None, "the measure")
    gram = mass.ptap(basis)
    # Fields off the facets have no trace, and the traces of the others may depend on each other.
    diagonal = gram.getDiagonal()
    floor = 1e-12 * largest(dofs.comm, mass.getDiagonal().array)
    diagonal.array[:] = (1 + 1e-10) * diagonal.array + floor
    gram.setOption(gram.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    gram.setDiagonal(diagonal)
    factor, excess = (
        Factor(new_solver(dofs.comm, options), gram, options),
        dofs.zeros()[: dofs.numbering.layout.size],
    )
    for _ in range(3):
        left = multiply(basis, load[: excess.size] - multiply(mass, excess), transpose=True)
        excess = excess + multiply(basis, factor.solve(left))
    return load_of(K - dofs.function(excess))
