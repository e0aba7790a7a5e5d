"""The wall shear stress, and the two averages by which blood flow is judged.

The stress ``tau`` is the tangential part of the fluid's pull on the wall, ``-2 mu sym(grad u) n``.
It jumps between facets, so each vertex gets its mean against that vertex's hat function. With
``<.>`` the mean in time, the *time-averaged wall shear stress* is ``<|tau|>``. The *oscillatory
shear index* ``(1 - |<tau>| / <|tau|>) / 2`` runs from 0, for a stress that keeps its direction, to
1/2. See Ku, Giddens, Zarins and Glagov, "Pulsatile flow and atherosclerosis in the human carotid
bifurcation".
"""

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_divfree._applications.vessels import measures
from dolfinx_divfree._applications.vessels.scalars import positive
from dolfinx_divfree._arrays import SCALAR, FloatArray, ScalarArray
from dolfinx_divfree._parallel.calls import collective


class WallShear:
    """The shear stress of a velocity on a wall, and its averages in time. Collective.

    Each result is a linear Lagrange Function, which is zero at the vertices off the wall.

    Args:
        u: The velocity, in a vector Lagrange space. Its present values are read at each call.
        wall: The wall's measure, such as ``ds(1)``.
        viscosity: The dynamic one: a number, a Constant, or any expression of UFL.

    Attributes:
        sums: Two Functions, with the weighted sums of the stress and of its length.
        duration: The sum of the weights. To restart a run, save and restore this and :attr:`sums`.
    """

    @collective
    def __init__(
        self, u: fem.Function, wall: ufl.Measure, viscosity: float | ufl.core.expr.Expr
    ) -> None:
        measures.require_velocities(getattr(u, "function_space", None), "The velocity of WallShear")
        mesh = u.function_space.mesh
        measures.facets_of(mesh, wall, "the wall")
        self._comm = mesh.comm
        self._vectors = fem.functionspace(mesh, ("Lagrange", 1, u.ufl_shape))
        self._scalars = fem.functionspace(mesh, ("Lagrange", 1))
        n, v = ufl.FacetNormal(mesh), ufl.TestFunction(self._vectors)
        pull = -2 * viscosity * ufl.sym(ufl.grad(u)) * n
        self._form = fem.form(ufl.inner(pull - ufl.dot(pull, n) * n, v) * wall, dtype=SCALAR)
        ones = ufl.as_vector([1] * len(u))
        self._areas = _assembled(fem.form(ufl.inner(ones, v) * wall, dtype=SCALAR))
        # Sums that have been saved and read back may have round-off at the other vertices.
        self._on_wall = self._areas[:: len(u)] != 0
        self.sums = (
            fem.Function(self._vectors, name="sum_of_stresses", dtype=SCALAR),
            fem.Function(self._scalars, name="sum_of_lengths", dtype=SCALAR),
        )
        self.duration = 0.0

    @collective
    def stress(self) -> fem.Function:
        """Return the stress of the present velocity."""
        stress = fem.Function(self._vectors, name="wall_shear_stress", dtype=SCALAR)
        np.divide(_assembled(self._form), self._areas, out=stress.x.array, where=self._areas != 0)
        return stress

    def accumulate(self, dt: float = 1.0) -> None:
        """Add the present stress to the averages. If all steps are equal, any ``dt`` will do."""
        weight = positive(dt, "dt")
        stress = self.stress()
        self.sums[0].x.array[:] += weight * stress.x.array
        self.sums[1].x.array[:] += weight * _lengths(stress)
        self.duration += weight

    def reset(self) -> None:
        """Begin the averages anew, as at the start of a period."""
        for each in self.sums:
            each.x.array[:] = 0
        self.duration = 0.0

    def time_average(self) -> fem.Function:
        """Return the mean of the stress's length, since the start or the last :meth:`reset`."""
        mean = self._new_average("time_averaged_wall_shear_stress")
        mean.x.array[:] = self.sums[1].x.array * self._on_wall / self.duration
        return mean

    def oscillatory_index(self) -> fem.Function:
        """Return ``(1 - |mean stress| / mean |stress|) / 2`` over the same time."""
        index = self._new_average("oscillatory_shear_index")
        of_sum, sum_of_lengths = _lengths(self.sums[0]), self.sums[1].x.array.real
        has_stress = self._on_wall & (sum_of_lengths > 0)
        steadiness = of_sum[has_stress] / sum_of_lengths[has_stress]
        index.x.array[has_stress] = np.maximum(1 - steadiness, 0) / 2
        return index

    def _new_average(self, name: str) -> fem.Function:
        if not self.duration > 0:
            raise ValueError("There is nothing to average. Call accumulate() after each time step.")
        return fem.Function(self._scalars, name=name, dtype=SCALAR)


def _assembled(form: fem.Form) -> ScalarArray:
    """Return a linear form on the local dofs, summed over the ranks. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return np.array(vector.array)


def _lengths(field: fem.Function) -> FloatArray:
    return np.asarray(np.linalg.norm(field.x.array.reshape(-1, *field.ufl_shape), axis=1))
