"""Drawn vibrating bodies, whose default frequencies are held against those of a high degree.

The given degrees of ``vibration_modes`` are held against Problem 4 in ``tests/applications``.
"""

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import mesh
from support.domains import voxels
from support.magnets import region

from dolfinx_divfree import vibration_modes

SHAPES = ("open tank", "closed vessel", "free vessel", "dam", "baffle", "fin on a block", "plate")
CONVERGED = {"triangle": (12, 8), "quadrilateral": (7, 6), "tetrahedron": (6, 4)}
"""By cell, the degrees of the solid and of the fluid in the reference, or one above the chosen."""
ALLOWED = 0.03
"""The distance from that, within which a default frequency must be."""


@dataclass(frozen=True)
class Body:
    """A fluid of unit width, with walls. The last axis is up.

    Attributes:
        wall: The thickness of the walls.
        cells: Those through a wall, and those along one.
        second: The Young's modulus of the solid's upper half, over that of the lower.
        poisson: The Poisson's ratios of the two halves.
        fluid: "plain", "sloshing" or "compressible".
        target: If not zero, the number of the mode near which the others are sought.
    """

    seed: int
    dim: int
    shape: str
    wall: float
    cells: tuple[int, int]
    grading: float
    simplex: bool
    unit: float
    young: float
    second: float
    poisson: tuple[float, float]
    density: float
    fluid: str
    count: int
    target: int
    dry: bool
    is_refined: bool = False

    def __str__(self):
        return " ".join(f"{name}={value}" for name, value in vars(self).items())


def draw_body(seed, dims=(2, 2, 3)):
    rng = np.random.default_rng([seed, 2])
    dim, shape = int(rng.choice(dims)), str(rng.choice(SHAPES))
    is_thin = rng.random() < 0.5
    wall = 10 ** (rng.uniform(-3, -1.3) if is_thin else rng.uniform(-1.3, -0.4))
    cells = int(rng.integers(1, 4 if dim == 2 else 2)), int(rng.integers(2, 9 if dim == 2 else 4))
    fluids = ["plain"] * 4 + ["compressible"] + ["sloshing"] * ("vessel" not in shape)
    return Body(
        seed,
        dim,
        shape,
        float(f"{wall:.2g}"),
        cells,
        grading=float(rng.choice([1, 1, 1.6])),
        simplex=bool(dim == 3 or rng.random() < 0.8),
        unit=float(rng.choice([1e-3, 1, 20])),
        young=float(rng.choice([3e9, 2e11])),
        second=float(rng.choice([1, 1, 0.3, 1e-2, 30])),
        poisson=tuple(rng.choice([0.1, 0.3, 0.45, 0.49], 2).tolist()),
        density=float(rng.choice([1200, 7800])),
        fluid=str(rng.choice(fluids)),
        count=int(rng.integers(1, 9 if dim == 2 else 6)),
        target=int(rng.integers(2, 7) * (rng.random() < 0.15)),
        dry=bool(rng.random() < 0.15),
    )


def _intervals(body):
    """Return for each axis its intervals, as their lengths and their numbers of cells."""
    through, along = body.cells
    wall, half = (body.wall, through), (0.5, (along + 1) // 2)
    span = (1.0, along)
    across, up = {
        "open tank": ([wall, span, wall], [wall, span]),
        "closed vessel": ([wall, span, wall], [wall, span, wall]),
        "free vessel": ([wall, span, wall], [wall, span, wall]),
        "dam": ([wall, span], [span]),
        "baffle": ([half, wall, half], [half, half]),
        "fin on a block": ([half, wall, half], [half, half, (0.3, 1)]),
        "plate": ([span], [wall, (0.4, 2)]),
    }[body.shape]
    sideways = across if "vessel" in body.shape or "tank" in body.shape else [(0.7, 2)]
    return [across, *[sideways] * (body.dim - 2), up]


def posed(body):
    """Return the positional arguments and the keywords of ``vibration_modes``. Collective."""
    intervals = _intervals(body)
    counts = [np.array([cells for _, cells in axis]) for axis in intervals]
    shape = np.array([each.sum() for each in counts])
    msh = voxels(np.ones(shape, dtype=bool), body.simplex, jiggle=0, seed=body.seed)
    dim = body.dim

    def place(x):
        """Return for each axis the number of the interval that some points are in."""
        return [np.searchsorted(counts[n].cumsum(), x[n] * shape[n]) for n in range(dim)]

    def is_fluid(x):
        first, *middle, last = place(x)
        within = np.all([each == 1 for each in middle], axis=0) if middle else True
        return {
            "dam": first == 1,
            "baffle": (first != 1) | (last == 1),
            "fin on a block": (last == 2) | ((last == 1) & (first != 1)),
            "plate": last == 1,
        }.get(body.shape, (first == 1) & (last == 1) & within)

    _, fluid, solid = region(msh, is_fluid)

    def facets(cells, axis, value):
        on_side = mesh.locate_entities_boundary(msh, dim - 1, lambda x: abs(x[axis] - value) < 1e-9)
        return np.intersect1d(
            on_side, mesh.compute_incident_entities(msh.topology, cells, dim, dim - 1)
        )

    msh.topology.create_connectivity(dim, dim - 1)
    clamped = facets(solid, 0 if body.shape == "plate" else dim - 1, 0)
    upper = 0 if body.shape == "plate" else dim - 1
    keywords = {
        "young": region(msh, lambda x: x[upper] > 0.4, body.second * body.young, body.young)[0],
        "poisson": region(msh, lambda x: x[upper] > 0.4, *body.poisson)[0],
        "solid_density": body.density,
        "free_surface": None if "vessel" in body.shape else facets(fluid, dim - 1, 1),
        "gravity": 9.81 * (body.fluid == "sloshing"),
        "sound_speed": 1480.0 if body.fluid == "compressible" else None,
        "count": body.count,
        "dry": body.dry,
    }
    for n, axis in enumerate(intervals):
        steps = [
            length * np.diff(np.linspace(0, 1, cells + 1) ** body.grading) for length, cells in axis
        ]
        lines = body.unit * np.r_[0, np.concatenate(steps).cumsum()]
        msh.geometry.x[:, n] = np.interp(msh.geometry.x[:, n], np.linspace(0, 1, lines.size), lines)
    return (msh, fluid, clamped[: 0 if body.shape == "free vessel" else None]), keywords


def _quietly(*arguments, **keywords):
    """Solve at given degrees, which may be too low."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return vibration_modes(*arguments, **keywords)


def judge_body(body, converged=CONVERGED):
    """Return "right", "warned" or "refused", or raise ``AssertionError``. Collective."""
    arguments, keywords = posed(body)
    if body.target:
        rough = _quietly(*arguments, degree=3, **keywords | {"gravity": 0, "count": body.target})
        keywords["target"] = 0.97 * rough.frequencies[-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            modes = vibration_modes(*arguments, **keywords)
    except ValueError as error:
        logging.getLogger("drawn").info("Seed %d: %s", body.seed, error)
        _try_cure(body, str(error), converged)
        return "refused"
    except UserWarning as warning:
        logging.getLogger("drawn").info("Seed %d: %s", body.seed, warning)
        _try_cure(body, str(warning), converged)
        return "warned"

    degree, fluid_degree = converged[arguments[0].topology.cell_name()]
    if body.is_refined:  # The highest degrees would take minutes.
        degree = fluid_degree = 0
    degree, fluid_degree = max(degree, modes.degree + 1), max(fluid_degree, modes.fluid_degree + 1)
    wider = keywords | {"count": body.count + 2 * bool(body.target)}
    limits = _quietly(*arguments, degree=degree, fluid_degree=fluid_degree, **wider)
    gaps = _gaps(modes.frequencies, limits.frequencies)
    assert gaps.max() < ALLOWED, f"{modes} is off by {100 * gaps}%"
    assert (gaps < 2 * modes.errors + 0.005).all(), (
        f"{100 * modes.errors}% understate {100 * gaps}%"
    )
    if body.dry:
        gaps = _gaps(modes.dry_frequencies, limits.dry_frequencies)
        assert gaps.max() < ALLOWED, f"The dry frequencies of {modes} are off by {gaps}"
    return "right"


def _gaps(found, limits):
    """Return the relative distances from the consecutive limits that fit some frequencies best."""
    windows = np.lib.stride_tricks.sliding_window_view(limits, found.size)
    gaps = np.abs(found / windows - 1)
    return gaps[gaps.max(axis=1).argmin()]


def _try_cure(body, message, converged):
    """Follow a refusal's advice, and judge what comes of it."""
    if "leave gravity out" in message:
        judge_body(replace(body, fluid="plain"), converged)
        return
    assert "Refine the" in message, message
    through, along = body.cells
    assert along < 40, f"Refining does not help: {message}"
    judge_body(
        replace(body, cells=(through + (body.dim == 2), 2 * along), is_refined=True), converged
    )
