"""Which iteration finds the modes of a subspace, at what cost; and those near a target by it.

Both iterations run Davidson's method for the lowest modes: ``maxwell/modes.py`` for a gauge, and
``viscous/modes.py`` for a viscous form on the divergence-free fields.
"""

from typing import Protocol, cast

import numpy as np
from dolfinx import fem

from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._fem.hooks.tensors import cell_matrices
from dolfinx_divfree._linalg.eigen.davidson import start_width
from dolfinx_divfree._linalg.eigen.pairs import Pairs
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._solvers import costs
from dolfinx_divfree._solvers.maxwell.modes import CurlModes
from dolfinx_divfree._solvers.viscous.modes import ViscousModes
from dolfinx_divfree._spaces.constraints.gauge import Gauge
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal

_ERROR = 3e-6
"""The relative error of an eigenvector in the energy norm. Its eigenvalue's is about the square."""


class _Iteration(Protocol):
    cycles: int

    def lowest(self, count: int, goal: float) -> Pairs:
        """Return so many lowest pairs to a relative error, with owned dofs of unit mass."""


def expected_seconds(constraint: SpaceConstraint, a: fem.Form, count: int) -> float:
    """Return the cost of so many lowest modes, or raise :class:`NotApplicableError`."""
    if type(constraint) is Gauge:
        return costs.cavity_modes(constraint, start_width(count))
    if constraint.is_solenoidal and costs.is_viscous(constraint, a):
        return costs.viscous_modes(constraint, start_width(count))
    raise NotApplicableError("it finds the modes of a CotreeGauge and of viscous forms alone")


def nearest_by_iteration(
    constraint: SpaceConstraint,
    forms: tuple[fem.Form, fem.Form],
    count: int,
    target: float,
    options: Options,
) -> tuple[Pairs, int]:
    """Return the pairs nearest to a target, and how often the preconditioner was applied.

    Collective. All that lie below them are found too.

    Args:
        constraint: The subspace's constraint, for which :func:`expected_seconds` has a cost.
        forms: The stiffness and the mass.
        count: The number of pairs. Their vectors are owned dofs of unit mass.
        target: The eigenvalue.
        options: The user's options for the eigensolver.
    """
    iteration: _Iteration
    if type(constraint) is Gauge:
        a, m = (cell_matrices(form, constraint.dofs) for form in forms)
        iteration = CurlModes(constraint, a, m, options)
    else:
        iteration = ViscousModes(cast(Solenoidal, constraint), *forms, options)

    wanted = count
    while True:
        values, vectors, error = iteration.lowest(wanted, options.number("eps_tol", _ERROR))
        distances = np.abs(values - target)
        best = np.sort(np.argsort(distances, kind="stable")[:count])
        if values[-1] - target >= distances[best].max() or target <= values[0]:
            return Pairs(values[best], vectors[best], error), iteration.cycles
        growth = (target / values[-1]) ** (constraint.dofs.complex.dim / 2)  # By Weyl's law.
        wanted = count + int(wanted * np.clip(growth, 1, 4))
