"""The coefficient of ``div u + c p = source``, as a matrix in each cell."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, chunks, digest
from dolfinx_divfree._errors import require, require_finite, shared_failure
from dolfinx_divfree._fem.data.values import Data, call, checked_scalar, uniform_value
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import fingerprint
from dolfinx_divfree._fem.hooks.pressures import Pressures
from dolfinx_divfree._fem.hooks.tensors import CellMatrices
from dolfinx_divfree._parallel.exchange import anywhere

_NEGATIVE = (
    "The storage must be real and nowhere negative. Clip it at zero, as ufl.max_value(c, 0) does."
)


class StorageMatrices:
    """The matrices of ``(c p, q)`` in the orthogonal polynomials. Every method is collective.

    UFL data are integrated by the rule that DOLFINx picks for that form.
    """

    def __init__(
        self, pressures: Pressures, data: Data, active: BoolArray, **form_options: Any
    ) -> None:
        """Check the data, which count in the owned cells marked ``active`` alone."""
        self._pressures, self._active, complex = pressures, active, pressures.complex
        self._data, self._kind = checked_scalar(data, complex.mesh, "The storage", **form_options)
        self._state: int | None = None
        self._matrices = np.empty(0)
        if self._kind == "ufl":
            self._dofs = Dofs(pressures.space, ("DG",), "storage", complex)
            p, q = ufl.TrialFunction(pressures.space), ufl.TestFunction(pressures.space)
            form = ufl.inner(self._data * p, q) * ufl.dx(complex.mesh)
            self._form = fem.form(form, dtype=SCALAR, **form_options)

    def current(self) -> FloatArray:
        """Return each owned cell's matrix. While the data stay the same, it is the same array."""
        pressures, mesh, comm = (
            self._pressures,
            self._pressures.complex.mesh,
            self._pressures.complex.comm,
        )
        state = None
        if self._kind == "ufl":
            state = fingerprint(self._form)
        elif self._kind == "uniform":
            state = digest(np.asarray(getattr(self._data, "value", self._data)), mesh.geometry.x)
        if not anywhere(comm, state is None or state != self._state):
            return self._matrices
        if self._kind == "ufl":
            matrices = CellMatrices(self._form, self._dofs)[slice(0, self._active.size)]
            matrices = pressures.basis.T @ matrices @ pressures.basis
        else:
            with shared_failure(comm, "Evaluating the storage"):
                matrices = self._integrated()
        matrices[~self._active] = 0
        if anywhere(comm, not np.array_equal(matrices, self._matrices)):
            require_finite(comm, matrices, "the storage")
            require(comm, _are_semidefinite(matrices), _NEGATIVE)
            self._matrices = np.ascontiguousarray(matrices.real)
        self._state = state
        return self._matrices

    def _integrated(self) -> Array:
        pressures, mesh = self._pressures, self._pressures.complex.mesh
        degree = 2 * pressures.degree + 4 * (self._kind == "callable")
        degree += (not geometry.is_affine(mesh)) * mesh.topology.dim * mesh.geometry.cmaps[0].degree
        points, table = pressures.rule(degree)
        products = (table[:, :, None] * pressures.polynomials(points)[:, None]).reshape(
            len(points), -1
        )
        matrices = np.empty((self._active.size, table.shape[1], table.shape[1]), dtype=SCALAR)
        for cells in chunks(len(matrices), len(points)):
            scale = np.abs(geometry.determinants(geometry.jacobians(mesh, cells, points)))
            if self._kind == "callable":
                values = call(self._data, geometry.physical_points(mesh, cells, points))
                if values.ndim != 2:
                    raise ValueError("it must return one value per point")
            else:
                values = np.broadcast_to(uniform_value(self._data), len(points))
            matrices[cells] = ((values * scale) @ products).reshape(matrices[cells].shape)
        return matrices


def _are_semidefinite(matrices: Array) -> bool:
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    if (np.abs(matrices.imag) > 1e-12 * sizes).any():
        return False
    unit = matrices.real / np.where(sizes > 0, sizes, 1)
    try:
        np.linalg.cholesky(unit + 1e-12 * np.eye(unit.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return True
