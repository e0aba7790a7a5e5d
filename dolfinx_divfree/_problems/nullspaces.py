"""Taking given fields, or the free rigid motions, out of a problem's unknowns."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, BoolArray, ScalarArray
from dolfinx_divfree._fem.hooks.forms import assemble_vector, compile_form
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._problems.motions import free_motions, nearly_free_motions
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Constraint, first_fields

type Nullspace = str | Sequence[fem.Function] | None


def borders_for(
    nullspace: Nullspace, factors: Sequence[Constraint], **compiler: Any
) -> list[Border]:
    """Return the multipliers that keep each unknown orthogonal in L2 to its fields. Collective."""
    if nullspace is None:
        return []
    is_rigid = isinstance(nullspace, str) and nullspace == "rigid"
    if not (is_rigid or isinstance(nullspace, list | tuple)) or not (
        is_rigid or all(isinstance(each, fem.Function) for each in nullspace)
    ):
        raise ValueError(f'nullspace must be "rigid" or a list of Functions, not {nullspace!r}.')
    left, borders = [] if is_rigid else list(nullspace), []
    for first, factor in zip(first_fields(factors), factors, strict=True):
        if space := factor.fields[0].space:
            mine: list[Any] = [z for z in left if _is_on(z, space)]
            left = [z for z in left if not _is_on(z, space)]
            fields = partial(_rigid, factor) if is_rigid else partial(_values, mine, space)
            if count := len(fields()):
                field, numbers = (
                    factor.fields[0],
                    Layout.of(space.comm, count * (space.comm.rank == 0)),
                )
                columns = _Columns(fields, count, space, field.ignored, **compiler)
                data = [space.V.mesh.geometry.x, *(z.x.array for z in mine)]
                borders.append(Border(first, (space.numbering.layout, numbers), columns, data))
    if left:
        raise ValueError(
            "A Function of nullspace is on none of the unknowns' own spaces. Create it there."
        )
    # Where walls are nearly round but resist a rotation, there is just nothing to take out.
    if is_rigid and not (borders or any(map(nearly_free_motions, factors))):
        raise ValueError("The boundary conditions leave no rigid motion free. Leave nullspace out.")
    return borders


def _is_on(z: Any, space: Space) -> bool:
    return bool(space.is_space(z.function_space))


def _rigid(factor: Constraint) -> list[ScalarArray]:
    return [each.dofs for each in free_motions(factor)]


def _values(functions: list[Any], space: Space) -> list[ScalarArray]:
    return [space.values(z, "nullspace") for z in functions]


class _Columns:
    """Gives the owned rows of the mass matrix times an orthonormal basis of some fields."""

    def __init__(
        self,
        fields: Callable[[], list[ScalarArray]],
        count: int,
        space: Space,
        ignored: BoolArray | None,
        **compiler: Any,
    ) -> None:
        self._fields, self._count, self._space, self._ignored = fields, count, space, ignored
        self._z = fem.Function(space.V, dtype=SCALAR)
        mass = ufl.inner(self._z, ufl.TestFunction(space.V)) * ufl.dx(space.V.mesh)
        self._form = compile_form(mass, space, 1, "nullspace", **compiler)

    def __call__(self) -> sparse.csr_array:
        space, fields, columns = self._space, self._fields(), []
        if len(fields) != self._count:
            raise ValueError(
                "The moved mesh leaves other rigid motions free. Build the problem again."
            )
        size = space.numbering.layout.size
        for self._z.x.array[:] in fields:
            columns.append(assemble_vector(self._form, space, self._ignored, "nullspace")[:size])
        gram = space.comm.allreduce(np.conj(fields)[:, :size] @ np.transpose(columns))
        sizes = np.sqrt(np.abs(gram.diagonal()))
        if not sizes.all() or np.linalg.eigvalsh(gram / sizes / sizes[:, None])[0] < 1e-12:
            raise ValueError(
                "The Functions of nullspace are zero or depend on each other. List a basis."
            )
        rows = sparse.csr_array(np.ones((size, self._count), dtype=SCALAR))
        rows.data[:] = (
            np.transpose(columns) @ np.linalg.inv(np.linalg.cholesky(gram)).conj().T
        ).ravel()
        return rows
