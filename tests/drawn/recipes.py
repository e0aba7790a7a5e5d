"""What a seed stands for. The same seed gives the same recipe on any number of ranks."""

from dataclasses import dataclass, replace

import numpy as np

ELEMENTS = [
    # family, degree, cell, weight for Darcy flow, weight for viscous flow
    ("RT", 1, "triangle", 3, 1),
    ("RT", 2, "triangle", 3, 1),
    ("RT", 3, "triangle", 1, 0),
    ("BDM", 1, "triangle", 1, 2),
    ("BDM", 2, "triangle", 1, 2),
    ("RT", 1, "quadrilateral", 2, 1),
    ("RT", 2, "quadrilateral", 1, 1),
    ("Lagrange", 2, "triangle", 1, 8),
    ("Lagrange", 3, "triangle", 0, 3),
    ("RT", 1, "tetrahedron", 2, 0),
    ("RT", 2, "tetrahedron", 1, 0),
    ("BDM", 1, "tetrahedron", 1, 1),
    ("RT", 1, "hexahedron", 2, 1),
    ("Lagrange", 3, "tetrahedron", 0, 1),
]


@dataclass(frozen=True)
class Recipe:
    """One problem. The terms' sizes are numbers without units, beside the leading term's 1."""

    seed: int
    family: str
    degree: int
    cell: str
    intervals: tuple
    holes: int
    periodic: bool
    scattered: bool
    aspect: float
    grading: float
    angle: float
    conditions: str
    viscous: bool
    symmetric: bool
    mass: float
    convection: float
    rotation: float
    storage: float
    contrast: float
    pattern: str
    sign: float
    force: float
    weight: float
    inflow: float
    heat: tuple | None
    units: tuple
    rtol: float
    method: str
    mass_row: float
    heat_degree: int
    resistance: tuple | None
    guide: float
    earlier: tuple | None
    wrapper: str = ""
    spot: float = 0.0
    facet_spot: float = 0.0
    history: tuple | None = None
    at_rest: bool = False
    newton: float = 0.0
    shortcuts: bool = False
    script: str = ""
    adjoint: bool = False

    def __str__(self):
        return " ".join(f"{name}={value}" for name, value in vars(self).items() if value)


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def sometimes(self, chance, low, high, otherwise=0.0):
        """Return, by that chance, a power of ten between two exponents."""
        if self.rng.random() >= chance:
            return otherwise
        return float(f"{10 ** self.rng.uniform(low, high):.2g}")


def draw(seed, elements=ELEMENTS):
    """Return :func:`draw_equations`, with a way to write them, a history and a kind of problem."""
    recipe, dice = draw_equations(seed, elements), Dice([seed, 2])
    pick, sometimes = dice.pick, dice.sometimes
    has_penalty = recipe.viscous and recipe.family != "Lagrange"
    # The rate of a smooth drift, a jitter of the form, the last jump, and a source that stops.
    history = (
        sometimes(1, -4, -1),
        sometimes(0.5, -4, -2),
        sometimes(0.8, -2, 0),
        sometimes(0.3, 0, 12),
    )
    recipe = replace(
        recipe,
        wrapper=pick("", "", "", "variable", "diff", "extract_blocks"),
        # An anisotropic drag in a few cells, and a penalty of either sign on a few facets.
        spot=sometimes(0.25, -1, 5),
        facet_spot=pick(1, -1) * sometimes(0.3 * has_penalty, -2, 1),
        history=history if dice.rng.random() < 0.2 else None,
        # The size of a cubic drag, which Newton's method must overcome from a zero start. On boxes
        # the residual would get another quadrature rule than the linear forms.
        newton=sometimes(0.2 * recipe.cell.startswith("t"), -3, 0.5),
        shortcuts=pick(True, True, False),
    )
    if recipe.facet_spot:  # Such a form is to be nearly a mass.
        recipe = replace(
            recipe, mass=sometimes(1, 4, 7), contrast=1.0, convection=0.0, rotation=0.0
        )
    if recipe.newton:
        recipe = replace(recipe, rtol=1e-8, earlier=None, history=None)
    if dice.rng.random() < 0.08:
        heat = recipe.heat and (*recipe.heat[:2], 0.0, *recipe.heat[3:])
        still = {"force": 0.0, "inflow": 0.0, "storage": 0.0, "resistance": None, "heat": heat}
        recipe = replace(recipe, at_rest=True, weight=sometimes(1, -3, 8), **still)
    dice = Dice([seed, 3])
    recipe = replace(recipe, adjoint=not recipe.newton and dice.rng.random() < 0.2)
    # A script has a pressure of its own. A mixed element takes no real number, nor a block of P.
    if dice.rng.random() < 0.15 and recipe.wrapper != "extract_blocks":
        styles = ["spaces"] + ["element"] * (not (recipe.resistance or recipe.guide))
        mass_row = recipe.mass_row or dice.pick(1, -1) * dice.sometimes(0.5, -9, 9, 1.0)
        recipe = replace(recipe, script=dice.pick(*styles), mass_row=mass_row)
    return recipe


def draw_equations(seed, elements=ELEMENTS):
    """Return the mesh, the terms and the data. Tests name seeds, so the order of draws is fixed."""
    dice = Dice(seed)
    rng, pick, sometimes = dice.rng, dice.pick, dice.sometimes
    weights = np.array([each[3:] for each in elements], dtype=float).ravel()
    element, viscous = divmod(rng.choice(weights.size, p=weights / weights.sum()), 2)
    family, degree, cell = elements[element][:3]
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    most = (28 if rng.random() < 0.1 else 12) // degree + 2 if dim == 2 else 5 - degree // 2
    most = 2 if (family, dim) == ("Lagrange", 3) else most
    intervals = tuple(rng.integers(1 + (rng.random() < 0.9), most + 1, dim).tolist())
    periodic, angle = intervals[0] >= 3 and rng.random() < 0.2, sometimes(0.3, -1, 0.5)
    conditions = pick("none", "all", "all", "walls", "walls", "patches", "barriers")
    if family == "Lagrange" and conditions == "barriers":
        conditions, angle, periodic = pick("slip", "some slip"), 0.0, False
    # The couplings to and from a temperature, its heating, and its unit and that of its equation.
    heat = sometimes(0.7, -6, 2), sometimes(0.5, -6, 0), sometimes(0.7, -30, 2)
    heat = *heat, sometimes(0.5, -9, 9, 1.0), pick(1, -1) * sometimes(0.5, -9, 9, 1.0)
    storage = sometimes(0.2 * (family != "Lagrange"), -12, 6)
    return Recipe(
        seed=seed,
        family=family,
        degree=degree,
        cell=cell,
        intervals=intervals,
        holes=pick(0, 0, 1, 5),
        periodic=bool(periodic),
        scattered=pick(False, False, True),
        aspect=sometimes(0.3, 0, 3, 1.0),
        grading=pick(1, 1, 1, 2, 3),
        angle=angle,
        conditions=conditions,
        viscous=bool(viscous),
        symmetric=pick(False, True),
        mass=sometimes(0.5 + 0.5 * (conditions == "none"), -2, 10) if viscous else 1.0,
        convection=sometimes(0.3 * viscous, 0, 6),
        rotation=sometimes(0.2 if viscous else 0.1, -1, 9 if viscous else 3),
        storage=storage,
        contrast=sometimes(0.5, -9, 9, 1.0),
        pattern=pick("blocks", "plate", "inclusion", "cells", "smooth"),
        sign=1.0 if storage else pick(1.0, 1.0, -1.0),
        force=sometimes(0.75, -3, 3),
        weight=sometimes(0.25, 0, 8),
        inflow=sometimes(0.6 * ("slip" not in conditions), -3, 3),
        heat=heat if rng.random() < 0.15 else None,
        units=(
            sometimes(0.5, -6, 6, 1.0),
            sometimes(0.5, -9, 21, 1.0),
            sometimes(0.5, -12, 3, 1.0),
        ),
        rtol=pick(1e-2, 1e-3, 1e-5, 1e-8, 1e-8, 1e-11),
        method=pick("auto", "direct", "iterative", "iterative", "iterative"),
        # With a factor for its equation, the pressure is an unknown.
        mass_row=pick(1, -1) * sometimes(0.1, -9, 9),
        heat_degree=pick(1, 2),
        # A real unknown that drives the flow: its compliance, and its unit.
        resistance=(sometimes(0.7, -6, 3), sometimes(0.5, -9, 9, 1.0))
        if rng.random() < 0.07
        else None,
        # The factor on the form without its skew terms, if that is to precondition.
        guide=sometimes(0.05, -0.5, 0.5),
        # So many solves come first, whose data drift towards these at a rate.
        earlier=(pick(1, 2, 4), sometimes(1, -7, 1)) if rng.random() < 0.3 else None,
    )
