"""Compiling, checking and assembling a user's forms."""

from numbers import Number
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, ScalarArray, digest
from dolfinx_divfree._errors import require, require_finite
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.spaces import Space, check_dtype
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._parallel.numbering import Ghosted, Numbering

type AnyForm = ufl.Form | fem.Form
type Blocks = dict[tuple[int, int], fem.Form]
"""The blocks of a bilinear form that are not zero, by row and column."""
ORIGINS: WeakKeyDictionary[fem.Form, tuple[ufl.Form, dict[str, Any]]] = WeakKeyDictionary()
"""The UFL form and the keywords of each form that :func:`compile_form` has compiled."""


def compile_form(
    form: AnyForm, dofs: Space, rank: int, name: str, trial: Space | None = None, **options: Any
) -> fem.Form:
    """Return the compiled form, refusing one of another rank or on other spaces. Collective.

    Its test functions are in ``dofs``, and so are any trial functions unless ``trial`` is given.
    """
    kind = ("linear", "bilinear")[rank - 1]
    if isinstance(form, fem.Form):
        check_dtype(form.dtype, name)
        spaces = list(form.function_spaces)
    elif isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
    else:
        cure = " Blocks need a list of spaces too." if isinstance(form, list | tuple) else ""
        raise TypeError(f"{name} must be a {kind} UFL form, not {type(form).__name__}.{cure}")
    if len(spaces) != rank:
        raise ValueError(
            f"{name} must be a {kind} form, with {rank} of the test and trial functions of V; it "
            f"has {len(spaces)}. Write a zero as a fem.Constant, which UFL does not simplify away."
        )
    if not all(each.is_space(V) for each, V in zip((dofs, trial or dofs), spaces, strict=False)):
        cure = "Write it with the test and trial functions of the V that the subspace was built on"
        cure += ", and of V alone."
        if "[" in name:
            cure = "Row i takes the test function of space i, and column j the trial function of j."
        raise ValueError(f"{name} is a form on another space. {cure}")
    if isinstance(form, fem.Form):
        _require_every_subdomain(form, dofs, name)
        return form
    if isinstance(form, ufl.Form):
        for data in (*form.coefficients(), *form.constants()):
            check_dtype(data.dtype, f"A coefficient of {name}")
        for integral in form.integrals_by_type("interior_facet")[:1]:
            _require_ghost_cells(dofs.comm, integral.ufl_domain().ufl_cargo().topology, name)
        form = _with_every_subdomain(form)
    compiled = fem.form(form, dtype=SCALAR, **options)
    ORIGINS[compiled] = form, options
    return compiled


def is_zero(form: object) -> bool:
    """Return whether a form is ``None``, or zero in any way that leaves it no arguments."""
    if isinstance(form, ufl.Form):
        return not form.arguments() and all(each.integrand() == 0 for each in form.integrals())
    if isinstance(form, ufl.ZeroBaseForm):
        return not form.arguments()
    return form is None or (isinstance(form, Number | ufl.constantvalue.Zero) and form == 0)


def _require_ghost_cells(comm: MPI.Comm, topology: Any, name: str) -> None:
    dim = topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = Numbering.of(comm, topology.index_map(dim - 1))
    of_cells = topology.connectivity(dim, dim - 1)
    owned = of_cells.array[: of_cells.offsets[topology.index_map(dim).size_local]]
    sides = facets.combine(np.bincount(owned, minlength=facets.size))
    require(
        comm,
        (np.bincount(of_cells.array, minlength=facets.size) >= sides)[: facets.layout.size].all(),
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


def _require_every_subdomain(form: fem.Form, dofs: Space, name: str) -> None:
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
        dofs.comm,
        complete,
        f"The subdomain_data of {name} leave out a subdomain on some rank. List it there with an "
        "empty array, or pass the UFL form.",
    )


def assemble_vector(
    L: fem.Form, dofs: Space, ignored: BoolArray | None, name: str = "the linear form L"
) -> ScalarArray:
    """Return the local values of a linear form, zero on the ignored dofs. Collective."""
    b = dofs.zeros()
    fem.assemble_vector(b, L)
    if ignored is not None:
        b[ignored] = 0
    require_finite(dofs.comm, b, name)
    return dofs.numbering.combine(b)


def assemble_matrix(a: fem.Form, dofs: Space, ignored: BoolArray | None, name: str) -> PETSc.Mat:
    """Return a bilinear form's matrix, zero in the ignored rows and columns. Collective."""
    rows, layout = assemble_rows(a), dofs.numbering.layout
    if ignored is not None:
        columns = Ghosted(layout, rows.indices)
        rows.data[np.repeat(ignored[: layout.size], np.diff(rows.indptr))] = 0
        rows.data[columns.extend(ignored[: layout.size])[columns.indices]] = 0
    require_finite(dofs.comm, rows.data, name)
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
    values = (each.x.array for each in compat.coefficients(form))
    return digest(form.mesh.geometry.x, fem.pack_constants(form), *values)
