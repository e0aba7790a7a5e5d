"""The equations that a problem's ``storage`` arguments add to the user's forms.

For each such flow they are ``-(p, div v)`` in the velocity's equation, and the mass balance
``-(div u + c p - source, q) = 0``. With those added, the problem is an ordinary mixed one.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_divfree._arrays import SCALAR, Array, ScalarArray
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._problems.layout import Flow
from dolfinx_divfree._spaces.constraints.interface import Targets


class Storages:
    """The terms of all flows. Arrays hold the problem's local dofs. Every method is collective."""

    def __init__(self, flows: Sequence[Flow], stack: Stack) -> None:
        self._stack = stack
        self._flows = [
            (flow.storage, flow.velocity, flow.pressure)
            for flow in flows
            if flow.storage is not None and flow.pressure is not None
        ]

    def blocks(self) -> Blocks:
        """Return the bilinear forms, by row and column among the problem's fields."""
        blocks: Blocks = {}
        for terms, velocity, pressure in self._flows:
            blocks |= terms.blocks(velocity, pressure)
        return blocks

    def update(self) -> None:
        """Take each storage's current data."""
        for terms, _, _ in self._flows:
            terms.update()

    def load(self, targets: Targets) -> ScalarArray | float:
        """Return the linear forms, with the current sources."""
        if not self._flows:
            return 0.0
        boundaries = self._stack.split(targets.boundary)
        loads = [np.zeros(each.size, dtype=SCALAR) for each in boundaries]
        for terms, velocity, pressure in self._flows:
            loads[pressure] = terms.load(boundaries[velocity])
        return self._stack.join(loads)

    def apply(self, u: Array) -> ScalarArray | float:
        """Return the image of some dofs under the bilinear forms."""
        if not self._flows:
            return 0.0
        fields = self._stack.split(u)
        images = [np.zeros(each.size, dtype=SCALAR) for each in fields]
        for terms, velocity, pressure in self._flows:
            images[velocity], images[pressure] = terms.apply(fields[velocity], fields[pressure])
        return self._stack.join(images)
