"""Finding a term in ``div u div v`` in a form that otherwise has no derivative."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.forms import ORIGINS
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._fem.hooks.tensors import Tensors, why_no_tensors
from dolfinx_divfree._parallel.exchange import anywhere

_SHRINK = 2.0**-14
_GROWTH = 1e5
"""A term with one derivative grows like ``1 / _SHRINK``, which is less than this."""
_SAMPLE = 500


def has_divergence_term(a: fem.Form, dofs: Space | None) -> bool:
    """Return whether a cell-wise form on an H(div) space has one. Collective.

    When a cell shrinks, such a term grows beside a mass term, like the inverse square of the size.
    It shows on the fields with a divergence alone, where a viscous term shows on all. The test
    needs no UFL, and looks at a sample of the cells.
    """
    if not isinstance(dofs, FluxDofs) or why_no_tensors(a, dofs, cellwise=True):
        return False
    if a in ORIGINS and not _differentiates_an_argument(ORIGINS[a][0]):
        return False
    count, reference, tensors = dofs.complex.num_cells, dofs.reference, Tensors(a, dofs)
    cells = np.unique(np.random.default_rng(0).integers(max(count, 1), size=_SAMPLE * (count > 0)))
    cells = np.arange(count) if count <= _SAMPLE else cells
    fields = np.c_[reference.lowest.sum(axis=1), reference.solenoidal]
    before, after = (
        np.abs(((tensors.on_shrunk_cells(cells, factor) @ fields) * fields).sum(axis=1))
        for factor in (1.0, _SHRINK)
    )
    grows = after[:, 0] * before[:, 1:].sum(axis=1) > _GROWTH * before[:, 0] * after[:, 1:].sum(
        axis=1
    )
    return anywhere(dofs.comm, grows.any())


def _differentiates_an_argument(form: ufl.Form) -> bool:
    if not isinstance(form, ufl.Form):
        return False
    gradients = extract_type(ufl.algorithms.expand_derivatives(form), ufl.classes.Grad)
    return any(isinstance(each.ufl_operands[0], ufl.Argument) for each in gradients)
