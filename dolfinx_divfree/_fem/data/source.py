"""The source ``f`` of the constraint ``div u = f``, as its moments in each cell.

The *moments* are the integrals of ``f q_m`` over a cell, where ``q_m`` are the orthogonal
polynomials of ``hooks/pressures.py``. The discrete constraint says that ``div u`` has the same
moments. Since ``q_0 = 1``, the first is the flux that must leave the cell.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray, chunks
from dolfinx_divfree._errors import SingleWarning, require_finite, shared_failure
from dolfinx_divfree._fem.data.values import Data, call, checked_scalar, uniform_value
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.forms import compile_form
from dolfinx_divfree._fem.hooks.pressures import Pressures
from dolfinx_divfree._fem.hooks.spaces import Space

_RULE_MARGIN = 4
"""For velocities of degree ``k``, a callable is integrated by a rule of degree ``2k`` plus this.

Degree ``2k`` is exact for a source of the pressures' degree. The margin is for other smooth ones.
"""

_FINE_RULE_MARGIN = 8
"""The margin of a second rule, whose difference from the first estimates the quadrature error."""


@dataclass(frozen=True)
class WeakSource:
    """The source of a mixed script.

    Attributes:
        form: The linear form ``(f, q)``, on a space like the pressures' own, unless it is zero.
        sinks: The moments of a source of 1 in all on some closed pieces, which takes any excess.
    """

    form: ufl.Form | None
    sinks: Array | None


class Source:
    """A source that is integrated anew on each use. Construction and every method are collective.

    Attributes:
        data: What the user gave, with 0 for ``None``.
        sinks: Those of a :class:`WeakSource`, or ``None``.
        warning: Issues, without repeating it, the warning that the source of a closed domain does
            not balance its boundary flux.
    """

    def __init__(
        self,
        pressures: Pressures,
        data: Data | WeakSource | None,
        active: BoolArray,
        **form_options: Any,
    ) -> None:
        """Check the data.

        Args:
            pressures: The polynomials ``q_m``.
            data: The user's scalar ``f``.
            active: Marks the owned cells in which it counts. In the others it may be undefined.
            **form_options: Keywords for ``fem.form``, with which UFL data are compiled.
        """
        self._pressures = pressures
        self._active = active
        self._form_options = form_options
        if data is None:
            data = 0.0
        mesh = pressures.complex.mesh
        self.data: Any
        self.sinks = data.sinks if isinstance(data, WeakSource) else None
        if isinstance(data, WeakSource):
            self.data, self._kind = (0.0, "uniform") if data.form is None else (data.form, "ufl")
        else:
            self.data, self._kind = checked_scalar(data, mesh, "The source", **form_options)
        self._forms_by_degree: dict[int | None, fem.Form] = {}
        self.warning = SingleWarning()

    def moments(self, degree: int | None = None) -> ScalarArray:
        """Return the moments of the current data, with shape ``(owned cells, polynomials)``.

        Args:
            degree: The degree of the quadrature rule. By default, UFL data take the rule that
                DOLFINx picks for ``f * q * dx``. Uniform data are always integrated exactly.
        """
        pressures = self._pressures
        comm = pressures.complex.comm
        moments = np.zeros(pressures.shape, dtype=SCALAR)
        if self._kind == "ufl":
            vector = fem.assemble_vector(self._form(degree))
            vector.scatter_reverse(la.InsertMode.add)  # A form may have terms on facets.
            integrals = vector.array
            cell_dofs = pressures.space.dofmap.list[: len(moments)]
            moments = integrals[cell_dofs] @ pressures.basis
        with shared_failure(comm, "Evaluating the source"):
            if self._kind == "callable":
                self._integrate_callable(degree or 2 * pressures.degree + _RULE_MARGIN, moments)
            elif self._kind == "uniform":
                value = uniform_value(self.data)
                if value != 0:
                    moments = value * pressures.volume_moments()
        moments[~self._active] = 0
        require_finite(comm, moments, "the source")
        return moments

    def accurate_integrals(self) -> tuple[ScalarArray, FloatArray]:
        """Return each owned cell's integral by a fine rule, and an estimate of its error."""
        base_degree = 2 * self._pressures.degree
        coarser = self.moments(base_degree + _RULE_MARGIN)[:, 0]
        finer = self.moments(base_degree + _FINE_RULE_MARGIN)[:, 0]
        return finer, np.abs(finer - coarser)

    def _form(self, degree: int | None) -> fem.Form:
        """Return the compiled form ``(f, q)`` on the DG space, with a rule of this degree."""
        if degree not in self._forms_by_degree:
            metadata = {} if degree is None else {"quadrature_degree": degree}
            form = self.data
            if not isinstance(form, ufl.Form):
                q = ufl.TestFunction(self._pressures.space)
                form = ufl.inner(self.data, q) * ufl.dx(self._pressures.complex.mesh)
            if metadata:
                form = ufl.Form([each.reconstruct(metadata=metadata) for each in form.integrals()])
            Q = Space(form.arguments()[0].ufl_function_space())
            self._forms_by_degree[degree] = compile_form(
                form, Q, 1, "the source", **self._form_options
            )
        return self._forms_by_degree[degree]

    def _integrate_callable(self, degree: int, moments: ScalarArray) -> None:
        """Write a callable's moments into ``moments``, by a rule of this degree. Not collective."""
        mesh = self._pressures.complex.mesh
        points, to_moments = self._pressures.rule(degree)
        for cells in chunks(len(moments), len(points)):
            values = call(self.data, geometry.physical_points(mesh, cells, points))
            if values.ndim != 2:
                raise ValueError("it must return one value per point")
            volume_elements = np.abs(geometry.determinants(geometry.jacobians(mesh, cells, points)))
            moments[cells] = (values * volume_elements) @ to_moments
