"""The numbers that accept or refuse an answer, each with its reason.

All are relative, so none depends on units. ``rtol`` is the user's tolerance, ``A u = b`` the
equations, ``D`` the diagonal of ``A``, and ``r`` the residual. The *energy norm* of ``u`` is
``sqrt(|u^H A u|)``, and its *plain norm* has no coefficient in it.

Where no derivation is given, the number was set against the drawn problems of ``tests/drawn``,
whose errors are known from the mixed system. Run ``./run draw`` after a change. Numbers that only
steer the work, and cannot make an answer wrong, stand beside their code.
"""

import numpy as np

# Any linear solve

TIGHTEST = 1e-10
"""An error that is accepted whatever ``rtol`` is, once no run gains. Sums over a mesh lose about
six of the sixteen digits. A complete factorisation aims at it, even if ``rtol`` is larger."""

EXCESS = 10
"""The multiple of ``rtol`` up to which an error is accepted, if round-off keeps it from falling."""

EXCESS_OF_ESTIMATE = 4
"""The same for an iteration's estimate, which in round-off may be under half of the true error."""

FLOOR = 1e-5
"""The largest error that round-off in the form or in the load may excuse: five digits are left."""

RESIDUAL_ROUND_OFF = 1e-13
"""A residual, over the terms that it is the sum of, that no method can be asked to lower."""

TERMS_AT_REST = 1e-3
"""The terms of ``A u``, over the load, below which the constraint's multiplier takes nearly all of
that load. A residual that is the load's round-off then says that the fluid is about at rest."""

SINGULAR = 1e-14
"""The energy ``u^H A u``, over ``u^H D u``, that is lost in the round-off of the products."""

MOST_CONTRAST = 5e10
"""The range of a form's local sizes from which a failure is blamed on it. A coefficient's contrast
of 1e9 is solved, and the shapes of the cells add to that."""

# Norms beside the energy, which hardly sees the cells in which the coefficient is small

FLUX_SLACK = 100.0
"""The multiple of ``rtol`` for a Darcy flux's bound in the plain norm."""

PLAIN_SLACK = np.array([1.0, 10.0])
"""The multiples of ``rtol`` for an estimate in the energy norm and in the plain norm. An estimate
keeps a factor of ten in hand, beside the ``100 rtol`` that the manual promises."""

CONDUCTOR_SLACK = np.array([1.0, 30.0, 30.0])
"""The same for a potential: in energy, in the plain norm of its curl, and in that of its dofs in
conductors. Those two stand for the induction in iron, and for the current in a poor conductor."""

LEAST_IN_CONDUCTORS = 1e-4
"""The share of a potential's size against which smaller dofs in its conductors are measured. Under
a skin far thinner than a cell they are next to zero, and have no digits of their own."""

RIGID_ENERGY = 1e-4
"""The energy norm that a rigid motion is taken to have, over the norm of ``sqrt(D) u``."""

# An error that is estimated from the iterates of a Krylov method

LOOSEST = 1e-3
"""The largest error that is aimed at. Above it, the error may rest while the residual falls."""

HERMITIAN_SAFETY = 4.0
"""By how much the ratio of error to residual may grow from one check of the error to the next."""

GENERAL_SAFETY = 12.0
"""The same where the error may rest for some steps: with convection, with several unknowns, or for
a flux round a closed iron core."""

WARM_SAFETY = 3.0
"""A further margin after a guess that is all but the solution. Such a guess holds the errors of
earlier solves, which lie in the fields that a short run gains least on."""

COUPLED_STEP_SAFETY = 4.0
"""By how much one step of block Gauss-Seidel may fall short of the error that it is to remove."""

STEP_ROUND_OFF = 2e-15
"""A residual, over its terms, whose step is round-off too, and so no part of a larger error."""

# The true residual, which must confirm an estimate

RESIDUAL_SLACK = 3.0
"""The most by which the scaled residual of a sound iterate exceeds its error."""

VISIBLE_CONTRAST = 1e3
"""The contrast in ``D`` up to which ``r / D`` shows every error. Beyond it, a stiff body that only
soft fluid holds may be out of place, and leave small forces."""

VISIBLE_UNSCALED_CONTRAST = 1e6
"""The same for ``r`` itself, by which a user's own Krylov method on the reduced matrix is held."""

VISIBLE_FLATNESS = 100.0
"""The mean square of the cells' aspect ratios up to which the residual shows an error in bending.
Flat cells are stiff against all else."""

SHEET_FLATNESS = 1e4
"""The flatness from which the limit on a coupled problem's residual falls by its square. That GMRES
minimises the residual itself, in which a sheet's bending is so much harder to see."""

SWEPT_ROUND_OFF = 1e-10
"""The round-off in a viscous flow's residual, once a sweep has gathered that of all cells."""

# Round-off that no residual shows

CONDENSED_ROUND_OFF = 4e-16
"""The error that round-off in a condensed viscous matrix causes, over ``s(u) s(w)``. Here ``w`` is
the softest field, and ``s(u)^2 = u^H D u / u^H A u``."""

CONDENSED_FLOOR = 1e-9
"""The largest such error that is accepted above ``rtol``."""

HIDDEN_IN_CONDUCTORS = 40.0
"""By how much a factored conductor's error may exceed the last step of refinement there. A step
shows the round-off of one product, and not that of the cell matrices, which is always the same."""

LEAST_CONDUCTOR_MASS = 1e-11
"""The least mass term, over the curl term, that leaves five digits of an iterated current."""

GRADIENT_CURL = 1e-10
"""The share of the boundary values' own curl that may be left, where they are a gradient's."""

COUPLED_NOISE = 1e-14
"""The error that round-off may cause in one unknown, over its load and the others' forces on it."""

# A flow that the round-off in its load drives, which is called noise

FORCE_ROUND_OFF = 4e-16
"""The error of an assembled force: a few roundings."""

SUSPECT_NOISE = 1e-8
"""A cheap guess at the noise, over the flow, from which the noise is measured by a solve. Such
guesses look at single dofs, and the true noise may be some hundred times as large."""

NEGLIGIBLE_NOISE = 0.1
"""The noise, over a proven bound on the error, up to which the report still calls that a bound."""

AT_REST = 100.0
"""A flow within so many times the noise cannot be told from rest. Cells that are alike round
alike, and their errors may add up where random ones do not."""

HELD_BY_OTHERS = 1e-3
"""The share of the forces on a flow from which other unknowns are what holds it at rest."""

# The mass balance, where the pressure is an unknown

BALANCED = 2e-15
"""A cell's imbalance, over the largest term in any cell, that the last sweeps aim for. A closed
piece's total of this size counts as none: it would set the pressure's level at random."""

UNSWEPT = 1e-13
"""A cell's imbalance, over its source and what it stores, that is not swept. Where those far exceed
the flux, their round-off would swamp it."""

# Null spaces

MOST_HELD = 0.1
"""The forces that hold a null space at rest, over the load, that discretisation may explain."""

MOST_RESISTED = 1e-6
"""The same where the form resists a rigid motion, so that the true solution has some of it."""

MOST_WALL_WORK = 0.3
"""The share of a flow that the pressure may drive across the facets of a curved slip wall. A coarse
mesh has other errors as large."""

# Newton's method

NEWTON_STEP = 1e-10
"""The default of ``snes_stol``: the error of a linear solve by factors, :data:`TIGHTEST`."""

NEWTON_NOISE = 1e-13
"""An error of the iterate that round-off may cause."""
