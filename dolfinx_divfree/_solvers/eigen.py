"""Hermitian eigenproblems on a subspace."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._hooks.forms import AnyForm, assemble_matrix, compile_form
from dolfinx_divfree._hooks.matrices import largest, multiply
from dolfinx_divfree._solvers.factor import Factor, SingularFormError, is_hermitian
from dolfinx_divfree._solvers.lanczos import eigenpairs, require_count
from dolfinx_divfree._solvers.options import Options, new_solver
from dolfinx_divfree._space.subspace import Subspace, require_subspace


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenvalues in ascending order, and their Functions, orthonormal in ``m``."""

    values: FloatArray
    functions: list[fem.Function]


class EigenProblem:
    """Find ``u`` in a subspace with ``a(u, v) = lambda m(u, v)`` for all ``v`` in it.

    The functions vanish on the dofs of the subspace's ``bcs``, whatever values those have.
    Construction and :meth:`solve` are collective.

    Args:
        a: A Hermitian form on ``V``.
        m: A Hermitian positive one.
        V0: A :class:`DivFreeSpace`. On a :class:`CotreeGauge`, a mass form depends on the gauge,
            so the values are not Maxwell's eigenvalues.
        petsc_options: For SLEPc's EPS (``eps_*``) and for the factorisation.
        petsc_options_prefix: Their prefix, also on the command line.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.
    """

    def __init__(
        self,
        a: AnyForm,
        m: AnyForm,
        V0: Subspace,
        *,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "divfree_eigen_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        require_subspace(V0)
        compiler = dict(form_compiler_options=form_compiler_options, jit_options=jit_options)
        self._forms = {
            name: compile_form(form, V0._dofs, 2, name, entity_maps=entity_maps, **compiler)
            for name, form in (("a", a), ("m", m))
        }
        self._space, self._prefix = V0, petsc_options_prefix
        self._options = dict(petsc_options or {})

    def solve(self, count: int = 6, target: float = 0.0) -> Eigenpairs:
        """Return the ``count`` pairs nearest to ``target``, with every copy of a multiple one.

        Raises:
            ValueError: If a form is not Hermitian, or ``m`` is not positive.
            RuntimeError: If fewer pairs converge.
        """
        require_count(count)
        if np.iscomplexobj(target) or not np.isfinite(target):
            raise ValueError(f"target must be a finite real number, not {target!r}.")
        space, comm = self._space, self._space._dofs.complex.comm
        (A, a_scale), (M, m_scale) = self._reduced("a"), self._reduced("m")
        diagonal = M.getDiagonal().array.real
        require(comm, (diagonal > 0).all(), "m must be positive on the subspace. Check its sign.")

        # Both matrices are of size 1, so a small move takes the shift off an eigenvalue.
        shift = target * m_scale / a_scale
        try:
            factor = self._factor(A, M, shift)
        except SingularFormError:
            shift -= 1e-6
            factor = self._factor(A, M, shift)
        values, vectors = eigenpairs(A, M, factor.solve, count, shift, self._prefix, self._options)
        functions = [
            space._dofs.function(multiply(space.matrix, c) / m_scale**0.5) for c in vectors
        ]
        return Eigenpairs(values * a_scale / m_scale, functions)

    def _reduced(self, name: str) -> tuple[PETSc.Mat, float]:
        """Return a form's reduced matrix divided by its largest diagonal entry, and that entry."""
        space = self._space
        matrix = space.reduce(assemble_matrix(self._forms[name], space._dofs, f"the form {name}"))
        if not is_hermitian(matrix):
            raise ValueError(
                f"{name} is not Hermitian. EigenProblem needs {name}(u, v) = conj({name}(v, u))."
            )
        scale = largest(space._dofs.complex.comm, matrix.getDiagonal().array) or 1.0
        matrix.scale(1 / scale)
        return matrix, scale

    def _factor(self, A: PETSc.Mat, M: PETSc.Mat, shift: float) -> Factor:
        shifted = A.copy()
        if shift:
            shifted.axpy(-shift, M)
        factor = Factor(new_solver(A.comm, self._prefix), shifted, self._options)
        factor.require_regular(lambda c: multiply(A, c) - shift * multiply(M, c))
        return factor
