"""How the block iteration weighs its equations, and what it measures each field's error by."""

import numpy as np

from dolfinx_divfree._arrays import Array, FloatArray
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._solvers.blocks.system import CoupledSystem

_NOISE = 1e-14
"""The error that round-off may cause in a field, over its load and the other fields' forces."""
_SHEET = 1e4
"""The flatness from which the residual must fall by its square. The error in a sheet's bending is
that much harder to see from the residual itself, which this GMRES minimises."""


class Measures:
    """Each field has units of its own, and is held against its own size. All is collective.

    A field may be far smaller than the terms in its equations, as is a fluid at rest beside its
    weight. Then its size is taken to be that at which ``rtol`` is their round-off. Norms come as
    one flat array, with two entries for each field.

    Attributes:
        forces: The size of each equation's terms, before they cancel.
        weights: The factors on the equations whose residual GMRES minimises.
    """

    forces: FloatArray
    weights: FloatArray

    def __init__(self, system: CoupledSystem, b: Array, rtol: float) -> None:
        self._system, self._b, self._rtol = system, b, rtol
        self._comm = system.parts[0].stack.comm
        self._signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], b.size)

    def follow(self, x: Array, residual: Array) -> None:
        """Take the terms and the weights from an iterate."""
        system = self._system
        own, others = np.abs(system.terms(self._signs * x))
        loads = others + np.abs(self._b)
        self.forces, noise = own + loads, self.force_norms(loads)
        is_number = np.concatenate(
            [
                [not part.keeps_own_block] * part.force_norms(own).size
                for part, own in system.split(x)
            ]
        )
        if is_number.any():  # A multiplier's round-off is in the other parts' equations.
            noise = np.maximum(
                noise, is_number * self.norms(system.step(self._signs * self.forces)[0])
            )
        self._floors = _NOISE / self._rtol * noise
        self.weights = system.scale.copy()
        for (part, iterate), where in zip(system.split(x), system.slices, strict=True):
            left, terms = (
                self._norm((each * system.scale)[where]) for each in (residual, self.forces)
            )
            size = (
                max(part.energy(iterate), _NOISE / self._rtol * terms)
                if part.keeps_own_block
                else terms
            )
            self.weights[where] /= max(size, left) or 1.0

    def count_moved(self, x: Array, residual: Array) -> int:
        """Return how many parts have an iterate or a residual that is not zero."""
        return sum(largest(self._comm, np.r_[x[n], residual[n]]) > 0 for n in self._system.slices)

    def weighed(self, residual: Array) -> float:
        """Return the norm that GMRES minimises."""
        return self._norm(self.weights * residual)

    def norms(self, x: Array) -> FloatArray:
        """Return the energy norm and the plain norm of each field of a vector."""
        return np.vstack([part.norms(own) for part, own in self._system.split(x)]).ravel()

    def force_norms(self, residual: Array) -> FloatArray:
        """Return the two norms of each field's equations, scaled by the diagonal."""
        return np.vstack(
            [part.force_norms(own) for part, own in self._system.split(residual)]
        ).ravel()

    def sizes(self, x: Array) -> FloatArray:
        """Return what ``rtol`` multiplies, for the solution that a vector gives."""
        sizes, floors = self._own_sizes(x), self._floors.reshape(-1, 2)
        # Round-off grows more in the plain norm. It is no larger there than the field itself is.
        factors = np.divide(
            floors[:, 0], sizes[:, 0], out=np.ones(len(sizes)), where=sizes[:, 0] > 0
        )
        return np.asarray(np.maximum(sizes * np.maximum(factors, 1)[:, None], floors).ravel())

    def units(self, x: Array) -> FloatArray:
        """Return the norms of equations that may go with an error as large as the solution."""
        units = [
            part.units(own).reshape(-1, 2) / max(1, part.flatness / _SHEET)
            for part, own in self._system.split(x)
        ]
        # A residual can fall much nearer to round-off than an error can be shown to.
        return np.asarray(np.maximum(np.vstack(units).ravel(), self._floors / 30))

    def shares(self, x: Array) -> FloatArray:
        """Return for each field the share of it that round-off is likely to drive."""
        sizes, noise = self._own_sizes(x)[:, 0], self._rtol / 100 * self._floors[::2]
        return np.asarray(noise / np.where(sizes > 0, sizes, np.inf))

    def terms(self, stack: Stack) -> FloatArray:
        """Return for each of the problem's fields the largest term in its part's equations."""
        terms = np.zeros(len(stack))
        for part, own in self._system.split(self.forces):
            terms[part.places] = largest(self._comm, own)
        return terms

    def _own_sizes(self, x: Array) -> FloatArray:
        return np.vstack([part.sizes(own) for part, own in self._system.split(x)])

    def _norm(self, values: Array) -> float:
        return float(self._comm.allreduce(np.vdot(values, values).real) ** 0.5)
