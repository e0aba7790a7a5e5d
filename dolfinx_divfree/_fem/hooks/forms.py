"""Compiling, checking and assembling a user's variational forms.

A user may pass a UFL form or one that DOLFINx has compiled. :func:`compile_form` takes either, and
turns the mistakes that would crash or hang DOLFINx's assemblers into errors that say what to do.

The assemblers here take marks for *ignored* dofs. Those are always zero, as outside the cells in
which a fluid flows. A form may be NaN or infinite on them, and is refused if it is so elsewhere.
"""

from numbers import Number
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, ScalarArray, digest
from dolfinx_divfree._errors import require, require_finite
from dolfinx_divfree._fem.hooks import compat
from dolfinx_divfree._fem.hooks.spaces import Space, check_dtype
from dolfinx_divfree._linalg.matrices import matrix_from_rows
from dolfinx_divfree._parallel.numbering import GhostedNumbering, Numbering

type AnyForm = ufl.Form | fem.Form
"""A form as a user may give it: in UFL, or compiled."""

type Blocks = dict[tuple[int, int], fem.Form]
"""The blocks of a bilinear form that are not zero, by row and column."""

ORIGINS: WeakKeyDictionary[fem.Form, tuple[ufl.Form, dict[str, Any]]] = WeakKeyDictionary()
"""The UFL form and the keywords of each form that :func:`compile_form` has compiled.

A compiled form does not keep them, and the solvers derive further forms from them.
"""


def compile_form(
    form: AnyForm, dofs: Space, rank: int, name: str, trial: Space | None = None, **options: Any
) -> fem.Form:
    """Return the compiled form, refusing one of another rank or on other spaces. Collective.

    Args:
        form: The user's form. One that is compiled already is checked and returned.
        dofs: The space of its test function.
        rank: 1 for a linear form, or 2 for a bilinear one.
        name: What an error calls the form, such as ``"a"`` or, for a block, ``"a[0][1]"``.
        trial: The space of its trial function, if that is not ``dofs``.
        **options: Keywords for ``dolfinx.fem.form``.
    """
    _check_arguments(form, dofs, trial or dofs, rank, name)
    if isinstance(form, fem.Form):
        _require_every_subdomain(form, dofs, name)
        return form
    if isinstance(form, ufl.Form):
        for data in (*form.coefficients(), *form.constants()):
            check_dtype(data.dtype, f"A coefficient of {name}")
        interior_facet_integrals = form.integrals_by_type("interior_facet")
        if interior_facet_integrals:
            topology = interior_facet_integrals[0].ufl_domain().ufl_cargo().topology
            _require_ghost_cells(dofs.comm, topology, name)
        form = _with_every_subdomain(form)
    compiled = fem.form(form, dtype=SCALAR, **options)
    ORIGINS[compiled] = form, options
    return compiled


def is_zero(form: object) -> bool:
    """Return whether a form is ``None``, or zero in any way that leaves it no arguments."""
    if isinstance(form, ufl.Form):
        if form.arguments():
            return False
        return all(integral.integrand() == 0 for integral in form.integrals())
    if isinstance(form, ufl.ZeroBaseForm):
        return not form.arguments()
    return form is None or (isinstance(form, Number | ufl.constantvalue.Zero) and form == 0)


def vanishes(form: object) -> bool:
    """Return whether a form is left out, or is zero in any way of writing that."""
    return is_zero(form) or isinstance(form, ufl.ZeroBaseForm)


def is_vector(given: object) -> bool:
    """Return whether something is one of PETSc's or DOLFINx's vectors."""
    return isinstance(given, PETSc.Vec | la.Vector)


def assemble_vector(
    L: fem.Form, dofs: Space, ignored: BoolArray | None, name: str = "the linear form L"
) -> ScalarArray:
    """Return the vector of a linear form on the local dofs, summed over the ranks. Collective.

    Args:
        L: The compiled form.
        dofs: The space of its test function.
        ignored: Marks on the local dofs whose entries are set to zero, or ``None``.
        name: What an error calls the form.
    """
    b = dofs.zeros()
    fem.assemble_vector(b, L)
    if ignored is not None:
        b[ignored] = 0
    require_finite(dofs.comm, b, name)
    return dofs.numbering.combine(b)


def linear_form_values(
    given: Any, dofs: Space, ignored: BoolArray | None, name: str, **options: Any
) -> ScalarArray:
    """Return a user's linear form on the local dofs, given as a form or as its vector. Collective.

    A vector is PETSc's or DOLFINx's, and its owned entries must hold the ghosts' contributions.
    The other arguments are as for :func:`assemble_vector` and :func:`compile_form`.
    """
    is_empty = isinstance(given, ufl.Form) and ufl.algorithms.expand_derivatives(given).empty()
    if is_empty or vanishes(given):
        return dofs.zeros()
    if not is_vector(given):
        return assemble_vector(compile_form(given, dofs, 1, name, **options), dofs, ignored, name)
    values = owned_values(given)
    message = f"{name} is a vector of another space. Create it from the space of its unknown."
    require(dofs.comm, values.size == dofs.numbering.layout.size, message)
    check_dtype(values.dtype, name)
    b = dofs.numbering.extend(values)
    if ignored is not None:
        b[ignored] = 0
    require_finite(dofs.comm, b, name)
    return b


def owned_values(vector: PETSc.Vec | la.Vector) -> Array:
    """Return a view of the owned entries of one of PETSc's or DOLFINx's vectors."""
    if isinstance(vector, PETSc.Vec):
        return np.asarray(vector.array_r)
    return np.asarray(vector.array[: vector.index_map.size_local * vector.block_size])


def assemble_matrix(a: fem.Form, dofs: Space, ignored: BoolArray | None, name: str) -> PETSc.Mat:
    """Return the matrix of a bilinear form on one space. Collective.

    Args:
        a: The compiled form.
        dofs: The space of its test and trial functions.
        ignored: Marks on the local dofs whose rows and columns are set to zero, or ``None``.
        name: What an error calls the form.
    """
    rows = assemble_rows(a)
    layout = dofs.numbering.layout
    if ignored is not None:
        owned_ignored = ignored[: layout.size]
        columns = GhostedNumbering(layout, rows.indices)
        rows.data[np.repeat(owned_ignored, np.diff(rows.indptr))] = 0
        rows.data[columns.extend(owned_ignored)[columns.indices]] = 0
    require_finite(dofs.comm, rows.data, name)
    return matrix_from_rows(layout, layout, rows)


def assemble_rows(a: fem.Form) -> sparse.csr_array:
    """Return the owned rows of a bilinear form on one space, with global columns. Collective."""
    assembled = fem.assemble_matrix(a)
    assembled.scatter_reverse()
    return rows_of(assembled)


def rows_of(assembled: la.MatrixCSR) -> sparse.csr_array:
    """Return the owned rows of one of DOLFINx's own square matrices, with global columns."""
    # DOLFINx's matrix has a dense block for each pair of nodes, and local columns.
    nodes = assembled.index_map(1)
    block_size = assembled.block_size[0]
    starts = assembled.indptr[: nodes.size_local + 1]
    local_columns = assembled.indices[: starts[-1]]
    columns = np.r_[np.arange(*nodes.local_range), nodes.ghosts][local_columns]
    values = assembled.data[: columns.size * block_size**2]
    shape = block_size * nodes.size_local, block_size * nodes.size_global
    if block_size == 1:
        return sparse.csr_array((values, columns, starts), shape=shape)
    blocks = values.reshape(-1, block_size, block_size)
    return sparse.bsr_array((blocks, columns, starts), shape).tocsr()


def fingerprint(form: fem.Form) -> int:
    """Return a hash of this rank's coordinates, and of the form's Constants and Functions."""
    values = (function.x.array for function in compat.coefficients(form))
    return digest(form.mesh.geometry.x, fem.pack_constants(form), *values)


def _check_arguments(form: AnyForm, test: Space, trial: Space, rank: int, name: str) -> None:
    """Refuse anything but a form with ``rank`` arguments, which are in these spaces."""
    kind = "linear" if rank == 1 else "bilinear"
    if isinstance(form, fem.Form):
        check_dtype(form.dtype, name)
        spaces = list(form.function_spaces)
    elif isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
    else:
        advice = " Blocks need a list of spaces too." if isinstance(form, list | tuple) else ""
        raise TypeError(f"{name} must be a {kind} UFL form, not {type(form).__name__}.{advice}")
    if len(spaces) != rank:
        raise ValueError(
            f"{name} must be a {kind} form, with {rank} of the test and trial functions of V; it "
            f"has {len(spaces)}. Write a zero as a fem.Constant, which UFL does not simplify away."
        )
    if all(expected.is_space(V) for expected, V in zip((test, trial), spaces, strict=False)):
        return
    is_block = "[" in name
    if is_block:
        advice = "Row i takes the test function of space i, and column j the trial function of j."
    else:
        advice = (
            "Write it with the test and trial functions of the V that the subspace was built on, "
            "and of V alone. That is V0.function_space."
        )
    raise ValueError(f"{name} is a form on another space. {advice}")


def _require_ghost_cells(comm: MPI.Comm, topology: Any, name: str) -> None:
    """Refuse a mesh on which the owner of some facet lacks one of its cells. Collective."""
    dim = topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = Numbering.of(comm, topology.index_map(dim - 1))
    cell_facets = topology.connectivity(dim, dim - 1)
    num_owned_cells = topology.index_map(dim).size_local
    facets_of_owned_cells = cell_facets.array[: cell_facets.offsets[num_owned_cells]]
    cells_on_all_ranks = facets.combine(np.bincount(facets_of_owned_cells, minlength=facets.size))
    cells_on_this_rank = np.bincount(cell_facets.array, minlength=facets.size)
    require(
        comm,
        (cells_on_this_rank >= cells_on_all_ranks)[: facets.layout.size].all(),
        f"{name} has interior facet integrals, which need ghost cells in parallel. Create the "
        "mesh with GhostMode.shared_facet.",
    )


def _with_every_subdomain(form: ufl.Form) -> ufl.Form:
    """Return the form with an empty entry for each subdomain that this rank's lists leave out.

    A measure's ``subdomain_data`` may be a list of pairs, each a subdomain's number and its
    entities. DOLFINx needs every subdomain that the form integrates over in it, on every rank.
    """
    # Integrals that share a list must share its completed copy too.
    completed_lists: dict[int, list[tuple[int, Array]]] = {}
    integrals = []
    for integral in form.integrals():
        given = integral.subdomain_data()
        if isinstance(given, list):
            completed = completed_lists.setdefault(id(given), list(given))
            needed = set(np.atleast_1d(integral.subdomain_id()).tolist())
            listed = {number for number, _ in completed}
            missing = needed - listed - {"everywhere", "otherwise"}
            completed.extend((number, np.empty(0, dtype=np.int32)) for number in sorted(missing))
            integral = integral.reconstruct(subdomain_data=completed)
        integrals.append(integral)
    return ufl.Form(integrals) if completed_lists else form


def _require_every_subdomain(form: fem.Form, dofs: Space, name: str) -> None:
    """Refuse a compiled form whose ``subdomain_data`` lacked a subdomain on some rank. Collective.

    Its integrals are then numbered with gaps, and DOLFINx cannot assemble it.
    """
    is_complete = True
    try:
        # DOLFINx does not hand out the entities of these two kinds, but packing reads them.
        hidden_kinds = {fem.IntegralType.vertex, fem.IntegralType.ridge}
        if hidden_kinds & form.integral_types:
            fem.pack_coefficients(form)
        for kind in form.integral_types - hidden_kinds:
            for index in range(form.num_integrals(kind, 0)):
                compat.integration_entities(form, kind, index)
    except RuntimeError:
        is_complete = False
    require(
        dofs.comm,
        is_complete,
        f"The subdomain_data of {name} leave out a subdomain on some rank. List it there with an "
        "empty array, or pass the UFL form.",
    )
