"""How a coupled solve weighs its equations, and what it measures each field's error by.

Each field has units of its own. So each block's equations are divided by the size of its solution,
and each field's error is held against its own norm. Those sizes are not known at the start, and are
taken again from each iterate that is judged.

A field may be far smaller than the terms in its equations, as is a fluid at rest beside its weight.
Then round-off in those terms sets a *floor*: the size at which ``rtol`` is that round-off.
"""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._linalg.norms import euclidean_norm
from dolfinx_divfree._solvers.coupled.system import CoupledSystem
from dolfinx_divfree._solvers.plain.numbers import NumbersBlock

_RESIDUAL_FLOOR = 30
"""By how much nearer to round-off a residual can fall than an error can be shown to."""
_USUAL_NOISE = 100
"""The round-off that the floors allow for, over that which is likely."""


class Scales:
    """The scales of one solve. Norms have a pair of entries for each field. All is collective.

    Attributes:
        terms: The size of each equation's terms, before they cancel.
        weights: The factors on the equations whose residual GMRES minimises.
    """

    terms: FloatArray
    weights: FloatArray

    def __init__(self, system: CoupledSystem, b: Array, rtol: float) -> None:
        """Take the right-hand side and the tolerance. Nothing is known before :meth:`update`."""
        self._system = system
        self._b = b
        self._rtol = rtol
        self._comm = system.blocks[0].stack.comm
        self._signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], b.size)

    def update(self, x: Array, residual: Array) -> None:
        """Take the terms, the floors and the weights from an iterate."""
        system = self._system
        own, others = np.abs(system.terms(self._signs * x))
        loads = others + np.abs(self._b)
        self.terms = own + loads
        noise = system.residual_norms(loads)
        is_number = np.concatenate(
            [
                np.full(block.residual_norms(each).size, isinstance(block, NumbersBlock))
                for block, each in system.split(x)
            ]
        )
        if is_number.any():  # A multiplier's round-off is in the other blocks' equations.
            response = system.norms(system.step(self._signs * self.terms).x)
            noise = np.maximum(noise, is_number * response)
        floor = tolerances.COUPLED_NOISE / self._rtol
        self._floors = floor * noise

        self.weights = system.scale.copy()
        for block, where in zip(system.blocks, system.slices, strict=True):
            scale = system.scale[where]
            left = euclidean_norm(self._comm, residual[where] * scale)
            size = euclidean_norm(self._comm, self.terms[where] * scale)
            if not isinstance(block, NumbersBlock):
                size = max(block.energy_size(x[where]), floor * size)
            self.weights[where] /= max(size, left) or 1.0

    def sizes(self, x: Array) -> FloatArray:
        """Return what ``rtol`` multiplies in each norm, for the solution that a vector gives."""
        sizes = self._system.sizes(x).reshape(-1, 2)
        floors = self._floors.reshape(-1, 2)
        # Round-off grows more in the plain norm. It is no larger there than the field itself is.
        energies = sizes[:, 0]
        raised = np.divide(floors[:, 0], energies, out=np.ones(len(sizes)), where=energies > 0)
        return np.asarray(np.maximum(sizes * np.maximum(raised, 1)[:, None], floors).ravel())

    def residual_units(self, x: Array) -> FloatArray:
        """Return the norms of equations that may go with an error as large as the solution."""
        units = [
            block.residual_units(own) / max(1, block.flatness / tolerances.SHEET_FLATNESS)
            for block, own in self._system.split(x)
        ]
        return np.maximum(np.concatenate(units), self._floors / _RESIDUAL_FLOOR)

    def noise_shares(self, x: Array) -> FloatArray:
        """Return for each field the share of its energy norm that round-off is likely to drive."""
        energies = self._system.sizes(x)[::2]
        noise = self._rtol / _USUAL_NOISE * self._floors[::2]
        return np.asarray(noise / np.where(energies > 0, energies, np.inf))

    def largest_terms(self, fields: int) -> FloatArray:
        """Return for each of the problem's so many fields the largest term in its block."""
        terms = np.zeros(fields)
        for block, own in self._system.split(self.terms):
            terms[list(block.context.places)] = largest(self._comm, own)
        return terms
