"""The body of the vibration demo, built in or from a file, and its materials."""

import argparse
from typing import Any

import numpy as np
from dolfinx import fem

from helpers.console import fail, say
from helpers.cylinders import STEEL, tall_tank
from helpers.mesh_files import Domain, read_mesh
from helpers.vessels import open_tank, ring, vessel

MATERIALS = {
    "young": "Young's modulus (default: 1.44e11)",
    "poisson": "Poisson's ratio (default: 0.35)",
    "solid_density": "(default: 7700)",
    "fluid_density": "(default: 1000)",
    "sound_speed": "makes the fluid compressible",
}


def body(args: argparse.Namespace) -> tuple[Domain, np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the domain, its fluid cells, its clamped facets and any free surface. Collective."""
    none = np.empty(0, dtype=np.int32)
    if args.mesh is None:
        if args.fluid or args.clamped or args.free_surface:
            fail("--fluid, --clamped and --free-surface name groups of a --mesh. Give one.")
        if args.geometry == "tank":
            msh, *parts = open_tank(args.size or 1)
            return Domain(msh, {}), *parts
        if args.geometry == "haroun":
            msh, *parts = tall_tank(64 * (args.size or 1), 7 * (args.size or 1))
            return Domain(msh, {}), *parts
        is_ring = args.geometry == "ring"
        msh, *parts = ring(args.size or 1, args.degree or 2) if is_ring else vessel(args.size or 2)
        return Domain(msh, {}), *parts, None
    domain = read_mesh(args.mesh)
    if not args.fluid:
        known = ", ".join(map(str, domain.cell_groups)) or "none"
        fail(f"Name the fluid's cells with --fluid GROUP, or --fluid all. The groups are: {known}.")
    fluid = np.concatenate([domain.cells(group) for group in args.fluid])
    clamped, surface = (
        np.concatenate([none, *(domain.facets(group, inside) for group in groups or ())])
        for groups, inside in ((args.clamped, True), (args.free_surface, False))
    )
    return domain, fluid, clamped, surface if args.free_surface else None


def materials(args: argparse.Namespace, domain: Domain) -> dict[str, float | fem.Function]:
    """Return the materials that flags give, each as a value or as pairs ``GROUP=VALUE``."""
    is_tall = args.geometry == "haroun" and args.mesh is None
    found: dict[str, float | fem.Function] = dict(STEEL) if is_tall else {}
    for name in MATERIALS:
        pairs = [text.rpartition("=")[::2] for text in getattr(args, name) or ()]
        try:
            values = [(group, float(value)) for group, value in pairs]
        except ValueError:
            fail(f"--{name.replace('_', '-')} takes a number, or pairs such as steel=2e11.")
        if any(group for group, _ in values):
            function = found[name] = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
            function.x.array[:] = np.nan  # Cells that need a value and have none are refused.
            for group, value in sorted(values, key=lambda pair: pair[0] != ""):
                cells = domain.cells(group or "all")
                function.x.array[function.function_space.dofmap.list[cells]] = value
        elif values:
            found[name] = values[-1][1]
    return found


def print_modes(modes: Any, has_target: bool) -> np.ndarray:
    """Print the frequencies and the effective masses, and return the modes that matter most.

    A mode matters if it holds over 5% of the mass that the base can move along some axis.
    """
    movable = modes.movable_mass
    axes = "xyz"[: movable.size * bool(movable.any())]
    shares = (modes.effective_masses / np.where(movable > 0, movable, np.inf))[:, : len(axes)]
    factors = modes.participation.real[:, : len(axes)] * (shares > 1e-6) + 0.0
    matters = (shares > 0.05).any(axis=1)
    columns = [each for each in (modes.frequencies, modes.dry_frequencies) if each is not None]
    head = "mode   filled: rad/s        Hz" + "      dry: rad/s        Hz" * (len(columns) - 1)
    say(head + "".join(f"{name} {x}" for name in ("   factor", "  mass") for x in axes))
    for n, row in enumerate(np.transpose(columns)):
        text = "".join(f"{omega:16.6g}{omega / (2 * np.pi):10.5g}" for omega in row)
        text += "".join([*(f"{x:11.4g}" for x in factors[n]), *(f"{x:8.1%}" for x in shares[n])])
        say(f"{n + 1:4d}{text}" + "  <-" * bool(matters[n]))
    say(f"On this mesh, the frequencies are within about {modes.errors.max():.1%} of their limits.")
    if axes:
        say("factor: the participation factor. mass: its square, the effective mass, as a share")
        say("of what the base can move. <- marks the modes with over 5%, which the ground drives.")
        remainders = np.maximum(movable - modes.effective_masses.sum(axis=0), 0)
        for x, whole, left in zip(axes, movable, remainders, strict=True):
            say(f"Along {x}, the base can move {whole:.5g}, of which these modes leave {left:.5g}")
        if has_target:
            say("What they leave includes the modes below them, so it is no rigid mass.")
    return np.flatnonzero(matters)
