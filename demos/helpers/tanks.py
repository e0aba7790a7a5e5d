"""The body of the vibration demo, built in or from a file, and its materials."""

import argparse

import numpy as np
from dolfinx import fem

from helpers.console import fail
from helpers.mesh_files import Domain, read_mesh
from helpers.vessels import open_tank, ring, vessel

MATERIALS = {
    "young": "Young's modulus (default: 1.44e11)",
    "poisson": "Poisson's ratio (default: 0.35)",
    "solid_density": "(default: 7700)",
    "fluid_density": "(default: 1000)",
    "sound_speed": "makes the fluid compressible",
}


def body(args: argparse.Namespace) -> tuple[Domain, np.ndarray, np.ndarray, np.ndarray]:
    """Return the domain, its fluid cells, its clamped facets and its free surface. Collective."""
    none = np.empty(0, dtype=np.int32)
    if args.mesh is None:
        if args.fluid or args.clamped or args.free_surface:
            fail("--fluid, --clamped and --free-surface name groups of a --mesh. Give one.")
        if args.geometry == "tank":
            msh, *parts = open_tank(args.size or 1)
            return Domain(msh, {}), *parts
        is_ring = args.geometry == "ring"
        msh, *parts = ring(args.size or 1, args.degree) if is_ring else vessel(args.size or 2)
        return Domain(msh, {}), *parts, none
    domain = read_mesh(args.mesh)
    if not args.fluid:
        known = ", ".join(map(str, domain.cell_groups)) or "none"
        fail(f"Name the fluid's cells with --fluid GROUP, or --fluid all. The groups are: {known}.")
    fluid = np.concatenate([domain.cells(group) for group in args.fluid])
    clamped, surface = (
        np.concatenate([none, *(domain.facets(group, inside) for group in groups or ())])
        for groups, inside in ((args.clamped, True), (args.free_surface, False))
    )
    return domain, fluid, clamped, surface


def materials(args: argparse.Namespace, domain: Domain) -> dict[str, float | fem.Function]:
    """Return the materials that flags give, each as a value or as pairs ``GROUP=VALUE``."""
    found: dict[str, float | fem.Function] = {}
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
