"""What lies beyond the outlets of a vessel."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from helpers.results import integrate


class Windkessels:
    """At each outlet, a resistance ``r`` leads to a capacity ``C`` that drains through ``R``.

    So the outlet's pressure is ``P = r Q + S``, where ``C dS/dt + S / R = Q``. A time step
    makes that ``P = Z Q + P0``, with ``P`` a real unknown. Every method is collective.

    Attributes:
        space: That of the outlets' pressures.
        stored: The last values of ``S``, the newest first.
    """

    def __init__(
        self, outlets: list[ufl.Measure], circuits: np.ndarray, weights: np.ndarray, rate: float
    ) -> None:
        """Take ``r, C, R`` by row, the weights of a backward difference, and the mean flow."""
        msh, self._outlets, self._weights = outlets[0].ufl_domain(), outlets, weights
        self._r, self._C, self._R = np.transpose(circuits)
        self._gain = self._R / (1 + self._R * self._C * weights[0])
        self._offsets = fem.Constant(msh, np.zeros(len(outlets), default_scalar_type))
        self._slopes = fem.Constant(msh, (self._r + self._gain).astype(default_scalar_type))
        # The mean flow has charged them, as if the vessel itself had no resistance.
        whole = self._r + self._R
        shares = 1 / whole / (1 / whole).sum() if whole.all() else 0 * whole
        self.stored = np.tile(rate * shares * self._R, (weights.size - 1, 1))
        self._follow()

    def blocks(self, V: fem.FunctionSpace, a: ufl.Form, L: ufl.Form) -> tuple[list, list]:
        """Return the forms of the momentum equation, with those of the outlets' pressures."""
        element = basix.ufl.real_element(V.mesh.basix_cell(), (len(self._outlets),))
        self.space, n = fem.functionspace(V.mesh, element), ufl.FacetNormal(V.mesh)
        u, v, P, T = (f(S) for S in (V, self.space) for f in (ufl.TrialFunction, ufl.TestFunction))
        pushes = flows = levels = offsets = 0
        for i, ds in enumerate(self._outlets):
            area = fem.Constant(V.mesh, default_scalar_type(integrate(1 * ds)))
            pushes += ufl.inner(P[i] * n, v) * ds
            flows -= ufl.inner(self._slopes[i] * ufl.dot(u, n), T[i]) * ds
            levels += ufl.inner(P[i] / area, T[i]) * ds
            offsets += ufl.inner(self._offsets[i] / area, T[i]) * ds
        return [[a, pushes], [flows, levels]], [L, offsets]

    def advance(self, flows: np.ndarray) -> None:
        """End a step with these flows out of the vessel."""
        self.resume(np.vstack([self._offsets.value.real + self._gain * flows, self.stored[:-1]]))

    def resume(self, stored: np.ndarray) -> None:
        """Take the last values of ``S``."""
        self.stored = stored.reshape(self.stored.shape)
        self._follow()

    def _follow(self) -> None:
        self._offsets.value[:] = -self._gain * self._C * (self._weights[1:] @ self.stored)
