"""Hermitian eigenproblems on a subspace."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
from dolfinx import fem

from dolfinx_divfree._algebra.lanczos import require_count
from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._hooks.forms import AnyForm
from dolfinx_divfree._problems.eigen import Eigen
from dolfinx_divfree._problems.settings import Keywords, Settings
from dolfinx_divfree._public.subspace import Subspace, constraint_of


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
        V0: The subspace. A :class:`CotreeGauge` gives the eigenvalues on all of ``V`` but the
            zeros of the curl-free fields. The functions are orthogonal to those, and not gauged.
        **keywords: As in DOLFINx: ``petsc_options``, ``petsc_options_prefix`` (by default
            ``"divfree_eigen_"``), ``form_compiler_options``, ``jit_options`` and ``entity_maps``.
            The options reach SLEPc's EPS (``eps_*``) and the factorisation.
    """

    def __init__(self, a: AnyForm, m: AnyForm, V0: Subspace, **keywords: Unpack[Keywords]) -> None:
        constraint = constraint_of(V0)
        self._problem = Eigen(a, m, constraint, Settings.of("divfree_eigen_", keywords))
        self._dofs = constraint.dofs

    def solve(self, count: int = 6, target: float = 0.0) -> Eigenpairs:
        """Return the ``count`` pairs nearest to ``target``, with every copy of a multiple one.

        Each pair's residual and orthogonality are checked. Options that choose other eigenvalues,
        such as ``eps_target``, ``st_shift`` or ``eps_largest_magnitude``, are refused.

        Raises:
            ValueError: If a form is not Hermitian, ``m`` is not positive, or the options ask for
                other eigenvalues.
            RuntimeError: If fewer pairs converge, or one fails the check of its residual.
        """
        require_count(count)
        if np.iscomplexobj(target) or not np.isfinite(target):
            raise ValueError(f"target must be a finite real number, not {target!r}.")
        values, vectors = self._problem.solve(count, target)
        return Eigenpairs(values, [self._dofs.function(vector) for vector in vectors])
