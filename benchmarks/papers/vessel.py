"""Tables 3.1 and 3.2 of the thesis: the steel vessel at degree 1, on unstructured meshes."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from common.tables import table
from common.unstructured import unstructured
from helpers.vessels import vessel_parts

from dolfinx_divfree import vibration_modes

THESIS = {
    53_447: (1573.05, 1573.60, 2506.28, 3614.97, 4501.34),
    298_547: (1548.22, 1548.26, 2476.59, 3521.20, 4269.29),
}
MODES = [f"w{n}" for n in range(1, 6)]


def refinement_rows(cells: int) -> list[list[str]]:
    """Return the thesis's frequencies and those on a mesh of that size."""
    body = vessel_parts(unstructured("vessel", cells))
    found = vibration_modes(*body, degree=1).frequencies
    gap = np.abs(found / THESIS[cells] - 1).max()
    ours = f"{body[0].topology.index_map(3).size_global:,}", *(f"{w:.2f}" for w in found)
    return [
        ["thesis", f"{cells:,}", *(f"{w:.2f}" for w in THESIS[cells]), ""],
        ["here", *ours, f"{gap:.2%}"],
    ]


def limit_rows(cells: int) -> list[list[str]]:
    """Return the frequencies as the sound speed grows, and without compression in each basis."""
    body = vessel_parts(unstructured("vessel", cells))
    cases = {f"c = {1430 * 10**n:,} m/s": {"sound_speed": 1430.0 * 10**n} for n in range(4)}
    cases |= {f"incompressible, {basis}": {"basis": basis} for basis in ("local", "curl", "tree")}
    found = {
        name: vibration_modes(*body, degree=1, **options).frequencies
        for name, options in cases.items()
    }
    limit = found["incompressible, local"]
    return [
        [name, *(f"{w:.3f}" for w in each), f"{np.abs(each / limit - 1).max():.0e}"]
        for name, each in found.items()
    ]


if __name__ == "__main__":
    rows = (row for cells in THESIS for row in refinement_rows(cells))
    header = ["", "cells", *MODES, "largest gap"]
    table("Refinement", header, rows)
    table("The incompressible limit", ["fluid", *MODES, "gap"], limit_rows(53_447))
