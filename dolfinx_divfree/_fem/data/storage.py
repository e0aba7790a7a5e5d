"""The storage ``c`` of ``div u + c p = source``: its form ``-(c p, q)``, and its cell matrices."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray
from dolfinx_divfree._errors import require, require_finite
from dolfinx_divfree._fem.data.samples import Samples
from dolfinx_divfree._fem.data.values import Data, checked_scalar, uniform_value
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import fingerprint
from dolfinx_divfree._fem.hooks.pressures import Pressures
from dolfinx_divfree._fem.hooks.tensors import CellMatrices
from dolfinx_divfree._parallel.changes import ChangeDetector

_NEGATIVE = (
    "The storage must be real and nowhere negative. Clip it at zero, as ufl.max_value(c, 0) does."
)
_ROUND_OFF = 1e-12
"""The negative or imaginary part of a cell's matrix, over its largest entry, that counts as
none."""


class Storage:
    """A user's storage, of any kind of data. Construction and every method are collective.

    A callable is integrated by a rule of degree ``2k + 4``, for velocities of degree ``k``. Other
    data get the rule that DOLFINx picks for the form.

    Attributes:
        form: ``-(c p, q)`` on the pressure's DG space. It has the data of the last :meth:`update`.
        matrices: ``(c p, q)`` in each owned cell, on the orthogonal polynomials of ``Pressures``.
            An inactive cell has zeros. While the data stay the same, it is the same array.
    """

    def __init__(
        self, pressures: Pressures, data: Data, active: BoolArray, **form_options: Any
    ) -> None:
        """Check and evaluate the data, which count in the owned cells marked ``active`` alone."""
        mesh = pressures.complex.mesh
        self._pressures = pressures
        self._active = active
        self._data, kind = checked_scalar(data, mesh, "The storage", **form_options)
        self._samples = self._constant = None
        coefficient = self._data
        dx = ufl.dx(mesh)
        if kind == "callable":
            degree = 2 * pressures.degree + 4
            if not geometry.is_affine(mesh):  # The Jacobian's determinant is in the integrand too.
                degree += mesh.topology.dim * mesh.geometry.cmaps[0].degree
            self._samples = Samples(mesh, degree)
            coefficient = self._samples.function
            dx = self._samples.dx
        elif kind == "uniform":
            coefficient = self._constant = fem.Constant(mesh, SCALAR(0))
        p, q = ufl.TrialFunction(pressures.space), ufl.TestFunction(pressures.space)
        self.form = fem.form(-ufl.inner(coefficient * p, q) * dx, dtype=SCALAR, **form_options)
        self._dofs = Dofs(pressures.space, ("DG",), "storage", pressures.complex)
        self._changes = ChangeDetector(mesh.comm)
        self.update()

    def update(self) -> FloatArray:
        """Take the current data, and return :attr:`matrices`. Refuse data that are negative."""
        if self._samples is not None:
            self._samples.take(self._data, "Evaluating the storage")  # type: ignore[arg-type]
        if self._constant is not None:
            self._constant.value = uniform_value(self._data)
        if self._changes.has_changed(fingerprint(self.form)):
            comm = self._pressures.complex.comm
            basis = self._pressures.basis
            on_dofs = CellMatrices(self.form, self._dofs)[slice(0, self._active.size)]
            matrices = -basis.T @ on_dofs @ basis
            matrices[~self._active] = 0
            require_finite(comm, matrices, "the storage")
            require(comm, _are_semidefinite(matrices), _NEGATIVE)
            self.matrices: FloatArray = np.ascontiguousarray(matrices.real)
            self._changes.confirm()
        return self.matrices


def _are_semidefinite(matrices: Array) -> bool:
    """Return whether symmetric matrices are real, and have no negative eigenvalue."""
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    if (np.abs(matrices.imag) > _ROUND_OFF * sizes).any():
        return False
    normalised = matrices.real / np.where(sizes > 0, sizes, 1)
    try:
        np.linalg.cholesky(normalised + _ROUND_OFF * np.eye(normalised.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return True
