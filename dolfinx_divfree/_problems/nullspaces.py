"""Taking given fields, or the free rigid motions, out of a problem's unknowns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, ScalarArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.forms import assemble_vector, compile_form
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._problems.motions import free_motions
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field, first_fields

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
            mine = [z for z in left if _is_on(z, space)]
            left = [z for z in left if not _is_on(z, space)]
            fields = (
                _rigid(factor, space) if is_rigid else [space.values(z, "nullspace") for z in mine]
            )
            if fields:
                borders.append(_border(fields, factor.fields[0], first, **compiler))
    if left:
        raise ValueError(
            "A Function of nullspace is on none of the unknowns' own spaces. Create it there."
        )
    if is_rigid and not borders:
        raise ValueError("The boundary conditions leave no rigid motion free. Leave nullspace out.")
    return borders


def _is_on(z: Any, space: Space) -> bool:
    return bool(space.is_space(z.function_space))


def _rigid(factor: Constraint, space: Space) -> list[ScalarArray]:
    motions = free_motions(factor)
    if motions and Nodes(CellComplex(space.V.mesh)).is_periodic:
        motions = [each for each in motions if not each.spin.any()]
    return [each.dofs for each in motions]


def _border(fields: list[ScalarArray], field: Field, place: int, **compiler: Any) -> Border:
    assert field.space is not None
    space, layout, z = (
        field.space,
        field.numbering.layout,
        fem.Function(field.space.V, dtype=SCALAR),
    )
    mass = ufl.inner(z, ufl.TestFunction(space.V)) * ufl.dx(space.V.mesh)
    form, columns = compile_form(mass, space, 1, "nullspace", **compiler), []
    for z.x.array[:] in fields:
        columns.append(assemble_vector(form, space, field.ignored, "nullspace")[: layout.size])
    gram = space.comm.allreduce(np.conj(fields)[:, : layout.size] @ np.transpose(columns))
    sizes = np.sqrt(np.abs(gram.diagonal()))
    if not sizes.all() or np.linalg.eigvalsh(gram / sizes / sizes[:, None])[0] < 1e-12:
        raise ValueError(
            "The Functions of nullspace are zero or depend on each other. List a basis."
        )
    orthonormal = np.transpose(columns) @ np.linalg.inv(np.linalg.cholesky(gram)).conj().T
    numbers = Layout.of(space.comm, len(fields) * (space.comm.rank == 0))
    return Border(place, layout, numbers, sparse.csr_array(orthonormal))
