"""Compiling, checking and assembling a user's forms."""

from numbers import Number
from typing import Any
from weakref import WeakKeyDictionary

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray, ScalarArray, digest
from dolfinx_divfree._errors import require, require_finite
from dolfinx_divfree._graphs.exchange import Ghosted
from dolfinx_divfree._hooks import compat
from dolfinx_divfree._hooks.elements import SCALAR, Dofs, check_dtype
from dolfinx_divfree._hooks.matrices import matrix_from_rows

type AnyForm = ufl.Form | fem.Form
ORIGINS: WeakKeyDictionary[fem.Form, tuple[ufl.Form, dict[str, Any]]] = WeakKeyDictionary()
"""The UFL form and the keywords of each form that :func:`compile_form` has compiled."""


def compile_form(form: AnyForm, dofs: Dofs, rank: int, name: str, **options: Any) -> fem.Form:
    """Return the compiled form, refusing one of another rank or on another space. Collective."""
    kind = ("linear", "bilinear")[rank - 1]
    if isinstance(form, fem.Form):
        check_dtype(form.dtype, name)
        spaces = list(form.function_spaces)
    elif isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
    else:
        raise TypeError(f"{name} must be a {kind} UFL form, not {type(form).__name__}.")
    if len(spaces) != rank:
        raise ValueError(
            f"{name} must be a {kind} form, with {rank} of the test and trial functions of V; it "
            f"has {len(spaces)}. Write a zero as a fem.Constant, which UFL does not simplify away."
        )
    if not all(dofs.is_space(space) for space in spaces):
        raise ValueError(
            f"{name} is a form on another space. Write it with the test and trial functions of "
            "the V that the subspace was built on, and of V alone."
        )
    if isinstance(form, fem.Form):
        _require_every_subdomain(form, dofs, name)
        return form
    if isinstance(form, ufl.Form):
        for data in (*form.coefficients(), *form.constants()):
            check_dtype(data.dtype, f"A coefficient of {name}")
        if form.integrals_by_type("interior_facet"):
            _require_ghost_cells(dofs, name)
        form = _with_every_subdomain(form)
    compiled = fem.form(form, dtype=SCALAR, **options)
    ORIGINS[compiled] = form, options
    return compiled


def compile_load(L: AnyForm | None, dofs: Dofs, **options: Any) -> fem.Form:
    """Return the compiled linear form, for which any way of writing zero will do. Collective."""
    if isinstance(L, ufl.Form | ufl.ZeroBaseForm):
        integrals = L.integrals() if isinstance(L, ufl.Form) else ()
        is_zero = not L.arguments() and all(each.integrand() == 0 for each in integrals)
    else:
        is_zero = L is None or (isinstance(L, Number | ufl.constantvalue.Zero) and L == 0)
    zero = ufl.ZeroBaseForm((ufl.TestFunction(dofs.V),))
    return compile_form(zero if is_zero else L, dofs, 1, "L", **options)


def _require_ghost_cells(dofs: Dofs, name: str) -> None:
    complex = dofs.complex
    sides = np.bincount(complex.cell_facets.ravel(), minlength=complex.facets.size)
    require(
        complex.comm,
        ((sides == 2) | complex.on_boundary)[: complex.facets.layout.size].all(),
        f"{name} has interior facet integrals, which need ghost cells in parallel. Create the "
        "mesh with GhostMode.shared_facet.",
    )


def _with_every_subdomain(form: ufl.Form) -> ufl.Form:
    """Add an empty entry for each subdomain that a rank's list leaves out, as DOLFINx needs."""
    completed: dict[int, list[tuple[int, Array]]] = {}
    integrals = []
    for integral in form.integrals():
        if isinstance(given := integral.subdomain_data(), list):
            data = completed.setdefault(id(given), list(given))
            numbers = set(np.atleast_1d(integral.subdomain_id()).tolist())
            missing = numbers - {"everywhere", "otherwise", *(number for number, _ in data)}
            data += [(number, np.empty(0, dtype=np.int32)) for number in sorted(missing)]
            integral = integral.reconstruct(subdomain_data=data)
        integrals.append(integral)
    return ufl.Form(integrals) if completed else form


def _require_every_subdomain(form: fem.Form, dofs: Dofs, name: str) -> None:
    """Refuse a form that DOLFINx cannot assemble, as its integrals are numbered with gaps."""
    complete = True
    try:
        # DOLFINx does not hand out the entities of these two, but packing reads them.
        hidden = {fem.IntegralType.vertex, fem.IntegralType.ridge}
        if hidden & form.integral_types:
            fem.pack_coefficients(form)
        for kind in form.integral_types - hidden:
            for index in range(form.num_integrals(kind, 0)):
                compat.integration_entities(form, kind, index)
    except RuntimeError:
        complete = False
    require(
        dofs.complex.comm,
        complete,
        f"The subdomain_data of {name} leave out a subdomain on some rank. List it there with an "
        "empty array, or pass the UFL form.",
    )


def assemble_vector(
    L: fem.Form, dofs: Dofs, ignored: BoolArray | None, name: str = "the linear form L"
) -> ScalarArray:
    """Return the local values of a linear form, zero on the ignored dofs. Collective."""
    b = dofs.zeros()
    fem.assemble_vector(b, L)
    if ignored is not None:
        b[ignored] = 0
    require_finite(dofs.complex.comm, b, name)
    return dofs.numbering.combine(b)


def assemble_matrix(a: fem.Form, dofs: Dofs, ignored: BoolArray | None, name: str) -> PETSc.Mat:
    """Return a bilinear form's matrix, zero in the ignored rows and columns. Collective."""
    rows, layout = assemble_rows(a), dofs.numbering.layout
    if ignored is not None:
        columns = Ghosted(layout, rows.indices)
        rows.data[np.repeat(ignored[: layout.size], np.diff(rows.indptr))] = 0
        rows.data[columns.extend(ignored[: layout.size])[columns.indices]] = 0
    require_finite(dofs.complex.comm, rows.data, name)
    return matrix_from_rows(layout, layout, rows)


def assemble_rows(a: fem.Form) -> sparse.csr_array:
    """Return the owned rows of a square matrix, with global columns. Collective."""
    assembled = fem.assemble_matrix(a)
    assembled.scatter_reverse()
    nodes, block = assembled.index_map(1), assembled.block_size[0]
    starts = assembled.indptr[: nodes.size_local + 1]
    columns = np.r_[np.arange(*nodes.local_range), nodes.ghosts][assembled.indices[: starts[-1]]]
    values = assembled.data[: columns.size * block**2]
    shape = block * nodes.size_local, block * nodes.size_global
    if block == 1:
        return sparse.csr_array((values, columns, starts), shape=shape)
    return sparse.bsr_array((values.reshape(-1, block, block), columns, starts), shape).tocsr()


def fingerprint(form: fem.Form) -> int:
    """Return a hash of all that the form's values depend on, on this rank."""
    return digest(form.mesh.geometry.x, fem.pack_constants(form), *compat.coefficient_values(form))
