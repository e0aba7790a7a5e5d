"""The borders that take a user's ``nullspace`` out of a problem's unknowns.

For an unknown ``u`` with null fields ``z_i``, the border asks ``(u, z_i) = 0`` in L2, by a
multiplier for each. Its columns are the mass matrix times an orthonormal basis of the ``z_i``. The
fields are a list of Functions, or the rigid motions that the boundary conditions leave free.
"""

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
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._problems.motions import free_motions, nearly_free_motions
from dolfinx_divfree._spaces.constraints.border import Border
from dolfinx_divfree._spaces.constraints.interface import Constraint

type Nullspace = str | Sequence[fem.Function] | None

_DEPENDENT = 1e-12
"""The least eigenvalue of the normalised fields' Gram matrix, below which they are no basis."""


def borders_for(
    nullspace: Nullspace, factors: Sequence[Constraint], **compiler: Any
) -> list[Border]:
    """Return a border for each unknown that has null fields, given its constraint. Collective."""
    if nullspace is None:
        return []
    is_rigid = isinstance(nullspace, str) and nullspace == "rigid"
    is_list = isinstance(nullspace, list | tuple)
    if not (is_rigid or (is_list and all(isinstance(each, fem.Function) for each in nullspace))):
        raise ValueError(f'nullspace must be "rigid" or a list of Functions, not {nullspace!r}.')
    unplaced: list[Any] = [] if is_rigid else list(nullspace)
    borders = []
    for n, factor in enumerate(factors):
        field = factor.fields[0]
        space = field.space
        assert space is not None
        own = [z for z in unplaced if space.is_space(z.function_space)]
        unplaced = [z for z in unplaced if not space.is_space(z.function_space)]
        null_fields = partial(_rigid_dofs, factor) if is_rigid else partial(_dofs_of, own, space)
        count = len(null_fields())
        if count:
            multipliers = Layout.of(space.comm, count if space.comm.rank == 0 else 0)
            columns = _Columns(null_fields, count, space, field.ignored, **compiler)
            data = [space.V.mesh.geometry.x, *(z.x.array for z in own)]
            borders.append(Border(n, space.numbering.layout, multipliers, columns, data))
    if unplaced:
        raise ValueError(
            "A Function of nullspace is on none of the unknowns' own spaces. Create it there."
        )
    # Where walls are nearly round but resist a rotation, there is just nothing to take out.
    if is_rigid and not (borders or any(map(nearly_free_motions, factors))):
        raise ValueError("The boundary conditions leave no rigid motion free. Leave nullspace out.")
    return borders


def _rigid_dofs(factor: Constraint) -> list[ScalarArray]:
    return [motion.dofs for motion in free_motions(factor)]


def _dofs_of(functions: list[Any], space: Space) -> list[ScalarArray]:
    return [space.values(z, "nullspace") for z in functions]


class _Columns:
    """Gives the owned rows of a border's columns, for the current mesh and fields. Collective."""

    def __init__(
        self,
        null_fields: Callable[[], list[ScalarArray]],
        count: int,
        space: Space,
        ignored: BoolArray | None,
        **compiler: Any,
    ) -> None:
        """Take what gives the local dofs of so many fields, and any dofs that are always zero."""
        self._null_fields = null_fields
        self._count = count
        self._space = space
        self._ignored = ignored
        self._z = fem.Function(space.V, dtype=SCALAR)
        mass = ufl.inner(self._z, ufl.TestFunction(space.V)) * ufl.dx(space.V.mesh)
        self._form = compile_form(mass, space, 1, "nullspace", **compiler)

    def __call__(self) -> sparse.csr_array:
        space = self._space
        fields = self._null_fields()
        if len(fields) != self._count:
            raise ValueError(
                "The moved mesh leaves other rigid motions free. Build the problem again."
            )
        size = space.numbering.layout.size
        masses = []
        for field in fields:
            self._z.x.array[:] = field
            masses.append(assemble_vector(self._form, space, self._ignored, "nullspace")[:size])
        columns = np.transpose(masses)
        gram = allreduce(space.comm, np.conj(fields)[:, :size] @ columns)
        norms = np.sqrt(np.abs(gram.diagonal()))
        if not norms.all() or np.linalg.eigvalsh(gram / norms / norms[:, None])[0] < _DEPENDENT:
            raise ValueError(
                "The Functions of nullspace are zero or depend on each other. List a basis."
            )
        orthonormal = columns @ np.linalg.inv(np.linalg.cholesky(gram)).conj().T
        rows = sparse.csr_array(np.ones((size, self._count), dtype=SCALAR))  # Zeros are stored too.
        rows.data[:] = orthonormal.ravel()
        return rows
