"""Compiling, checking and assembling a user's forms."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from dolfinx_divfree._arrays import Array, ScalarArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._hooks.elements import SCALAR, Dofs, check_dtype
from dolfinx_divfree._hooks.matrices import matrix_from_rows

type AnyForm = ufl.Form | fem.Form


def compile_form(form: AnyForm, dofs: Dofs, rank: int, name: str, **options: Any) -> fem.Form:
    """Return the compiled form, refusing one of another rank or on another space. Collective."""
    kind = ("linear", "bilinear")[rank - 1]
    if isinstance(form, fem.Form):
        check_dtype(form.dtype, name)
        spaces = list(form.function_spaces)
    elif isinstance(form, ufl.Form):
        spaces = [argument.ufl_function_space()._cpp_object for argument in form.arguments()]
        for data in (*form.coefficients(), *form.constants()):
            check_dtype(data.dtype, f"A coefficient of {name}")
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
    return form if isinstance(form, fem.Form) else fem.form(form, dtype=SCALAR, **options)


def require_finite(dofs: Dofs, values: Array, name: str) -> None:
    """Refuse NaN and infinity on any rank. Collective."""
    require(
        dofs.complex.comm,
        np.isfinite(values).all(),
        f"Found NaN or infinite values in {name}. Check its data, and look for a division by zero.",
    )


def assemble_vector(L: fem.Form, dofs: Dofs) -> ScalarArray:
    """Return the local values of a linear form. Collective."""
    b = dofs.zeros()
    fem.assemble_vector(b, L)
    require_finite(dofs, b, "the linear form L")
    return dofs.numbering.combine(b)


def assemble_matrix(a: fem.Form, dofs: Dofs, name: str = "the bilinear form a") -> PETSc.Mat:
    """Return the matrix of a bilinear form, with no boundary condition. Collective."""
    assembled = fem.assemble_matrix(a)
    require_finite(dofs, assembled.data, name)
    return to_petsc(assembled, dofs)


def to_petsc(assembled: la.MatrixCSR, dofs: Dofs) -> PETSc.Mat:
    """Finish the assembly of a matrix on an unblocked space, and copy it to PETSc. Collective."""
    assembled.scatter_reverse()
    layout = dofs.numbering.layout
    columns = np.r_[layout.owned, assembled.index_map(1).ghosts]
    starts = assembled.indptr[: layout.size + 1]
    owned = sparse.csr_array(
        (assembled.data[: starts[-1]], columns[assembled.indices[: starts[-1]]], starts),
        shape=(layout.size, layout.total),
    )
    return matrix_from_rows(layout, layout, owned)


def fingerprint(form: fem.Form) -> int:
    """Return a hash of all that the form's values depend on, on this rank."""
    arrays = [form.mesh.geometry.x, fem.pack_constants(form)]
    arrays += [u.x.array for u in form._cpp_object.coefficients]
    return hash(tuple(array.tobytes() for array in arrays))
