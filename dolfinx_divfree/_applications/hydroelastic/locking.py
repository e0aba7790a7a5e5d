"""The degrees at which a solid loses modes, and the warning if the user's is one of them.

Elements *lock* if they cannot bend without a large strain of another kind. That makes a thin wall,
or a nearly incompressible body, far too stiff. Its lowest modes are then missing, so no estimate
for the modes that are found would tell. From degree 2 on, that takes flat cells or a Poisson's
ratio near a half. There the softest motions of the next degree show it: see ``soft_modes.py``.
"""

from dolfinx_divfree._applications.hydroelastic.degrees import SolidDegrees
from dolfinx_divfree._errors import warn

_LOCKED_EXCESS = 0.1
"""A degree locks if one of the softest motions has a frequency so far above that of the next."""
CELL_MODE_DEGREE = 4
"""The least degree at which a cell can bend or shear by itself, with its edges at rest."""


def first_unlocked(solids: SolidDegrees, degree: int, count: int) -> int:
    """Return the first degree, from a given one on, that has the ``count`` softest motions.

    Collective. It also describes any rotations that the solid is free to make.
    """
    while not solids.solid(degree).can_rotate:
        degree += 1
    while solids.may_lock and degree < solids.top:
        solids.require_room_for(degree + 1)
        if solids.softest_excess(degree, count) <= _LOCKED_EXCESS:
            break
        solids.forget(degree)
        degree += 1
    return degree


def warns_of_locking(solids: SolidDegrees, degree: int, count: int) -> bool:
    """Warn if the user's degree lacks one of the ``count`` softest motions, and return whether so.

    Collective.

    Raises:
        ValueError: If the degree cannot describe the solid's rotations.
    """
    if not solids.solid(degree).can_rotate:
        raise ValueError(
            "The solid can rotate, but displacements of this degree cannot describe a rotation "
            "of its curved cells. Raise degree to that of the mesh, or clamp the solid."
        )
    if not solids.may_lock:
        return False
    # Agreement of degrees 1 and 2 would prove nothing, since both may lock just as much.
    evidence = "the cells are flat, or the solid is nearly incompressible"
    if degree > 1:
        # If the degree below does not lock, nor does this one. That is the cheaper test.
        if degree > 2 and solids.softest_excess(degree - 1, count) <= _LOCKED_EXCESS:
            return False
        if not solids.has_degree_above(degree):
            return False  # The estimates by the degree below then warn.
        excess = solids.softest_excess(degree, count)
        if excess <= _LOCKED_EXCESS:
            return False
        evidence = f"a frequency is {excess:.0%} above that of degree {degree + 1}"
    warn(
        f"The solid locks at degree={degree}: {evidence}. The frequencies are too high, and "
        "modes may be missing. Leave degree out to have one chosen, or raise it."
    )
    return True
