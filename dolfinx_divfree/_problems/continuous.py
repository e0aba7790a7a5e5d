"""The L2 projection of a discontinuous pressure ``p`` onto continuous linear elements.

It finds ``w`` with ``(w, q) = (p, q)`` for all such ``q``, over the active cells, by CG with
Jacobi's preconditioner. That is for looking at: the DG pressure is the one that balances the
forces.
"""

from typing import Any

import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, BoolArray
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._fem.hooks.forms import assemble_vector
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._linalg.krylov import Krylov, require_converged
from dolfinx_divfree._linalg.options import Options

_CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12, "ksp_atol": 0.0}


class ContinuousPressure:
    """The projection for one flow. Construction and use are collective."""

    def __init__(self, Q: fem.FunctionSpace, active: BoolArray, jit_options: Any) -> None:
        """Take the DG space, and which owned cells may carry flux."""
        self._space = Space(fem.functionspace(Q.mesh, ("Lagrange", 1)))
        self._given = fem.Function(Q, dtype=SCALAR)
        weight = fem.Function(fem.functionspace(Q.mesh, ("DG", 0)), dtype=SCALAR)
        weight.x.array[weight.function_space.dofmap.list[: active.size, 0]] = active
        p, q = ufl.TrialFunction(self._space.V), ufl.TestFunction(self._space.V)
        forms = [weight * ufl.inner(each, q) * ufl.dx for each in (p, self._given)]
        mass, self._load = fem.form(forms, dtype=SCALAR, jit_options=jit_options)
        self._mass = Coupling(mass, [self._space] * 2, [None] * 2, "the mesh")
        self._krylov = Krylov(self._space.comm, Options("divfree_continuous_"))
        self._krylov.solver.setOperators(self._mass.matrix)
        self._krylov.configure(_CG)

    def __call__(self, pressure: fem.Function) -> fem.Function:
        """Return the projection. It is zero at a vertex that only inactive cells touch."""
        numbering = self._space.numbering
        self._given.x.array[:] = pressure.x.array
        self._mass.update()
        load = assemble_vector(self._load, self._space, None, "the pressure")
        values = self._krylov.run(load[: numbering.layout.size], None)
        require_converged(self._krylov.solver)
        return self._space.function(numbering.extend(values), "pressure")
