"""Detects a term ``(div u, div v)`` in a Darcy form, which otherwise has no derivatives.

Such a term vanishes on divergence-free fields. A user who has written it, to model storage, would
get an answer that ignores it, so the problems refuse the form.

The form may be compiled, so the test is numerical, by a scaling argument. Shrink a cell by a factor
``t``. Relative to a mass term, a term with two derivatives then grows like ``1 / t^2``. A viscous
term does so on all fields, but ``(div u, div v)`` only on those with a divergence. So the test is
whether this ratio grows::

    a(w, w) / sum_i a(z_i, z_i)

Here ``w`` flows out through all facets of the cell, and the ``z_i`` are a basis of its
divergence-free fields.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.forms import ORIGINS
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._fem.hooks.tensors import Tensors, why_no_tensors
from dolfinx_divfree._parallel.messages import anywhere

_SHRINK_FACTOR = 2.0**-14
"""The factor ``t``. It is a power of two, so that multiplying by it is exact."""
_GROWTH_THRESHOLD = 1e5
"""The growth of the ratio from which the form has the term.

It lies between ``1 / t``, the growth with one derivative, and ``1 / t^2``, that with two.
"""
_SAMPLE_SIZE = 500
"""The most cells that a rank tests, which bounds the cost on a large mesh."""


def has_divergence_term(a: fem.Form, dofs: Space | None) -> bool:
    """Return whether a bilinear form is a Darcy form with a term ``(div u, div v)``. Collective.

    The answer is False unless ``dofs`` is an H(div) space, and the form has cell matrices that do
    not couple cells. A term that is in few cells of a large mesh may be missed.
    """
    if not isinstance(dofs, FluxDofs) or why_no_tensors(a, dofs, cellwise=True):
        return False
    # Where the UFL form is known, a look at it may spare the test.
    if a in ORIGINS and not _differentiates_an_argument(ORIGINS[a][0]):
        return False
    tensors = Tensors(a, dofs)
    cells = _sample_of_cells(dofs.complex.num_cells)
    # The first is w, the lowest-order field with an outflow at each facet. The others are the z_i.
    fields = np.c_[dofs.reference.lowest.sum(axis=1), dofs.reference.solenoidal]

    def energies(factor: float) -> tuple[FloatArray, FloatArray]:
        """Return the ratio's numerator and denominator on each cell, shrunk by this factor."""
        each = np.abs(((tensors.on_shrunk_cells(cells, factor) @ fields) * fields).sum(axis=1))
        return each[:, 0], each[:, 1:].sum(axis=1)

    outflow_before, solenoidal_before = energies(1.0)
    outflow_after, solenoidal_after = energies(_SHRINK_FACTOR)
    # The ratios are compared without a division, since an energy may be zero.
    grows = (
        outflow_after * solenoidal_before > _GROWTH_THRESHOLD * outflow_before * solenoidal_after
    )
    return anywhere(dofs.comm, grows.any())


def _sample_of_cells(num_cells: int) -> IntArray:
    """Return some sorted owned cells, the same each time. On a small mesh, these are all."""
    if num_cells <= _SAMPLE_SIZE:
        return np.arange(num_cells)
    return np.unique(np.random.default_rng(0).integers(num_cells, size=_SAMPLE_SIZE))


def _differentiates_an_argument(form: ufl.Form) -> bool:
    """Return whether a UFL form holds a derivative of its trial or its test function."""
    if not isinstance(form, ufl.Form):
        return False
    gradients = extract_type(ufl.algorithms.expand_derivatives(form), ufl.classes.Grad)
    return any(isinstance(gradient.ufl_operands[0], ufl.Argument) for gradient in gradients)
