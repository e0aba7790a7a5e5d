"""The time of method="auto" over that of the better method, on easy and on awkward problems."""

import argparse
from collections.abc import Iterator

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.isolation import COMM, Figures, fastest, isolated, timed
from common.tables import machine, table
from dolfinx import fem, mesh
from helpers.grids import boundary_facets

from dolfinx_divfree import CotreeGauge, DivFreeSpace, LinearProblem, barycentric_refine, flux_bc

METHODS = ("direct", "iterative", "auto")
TETRAHEDRA, BOXES = "tetrahedron", "hexahedron"
# name: (cell, intervals, thickness, jitter, permeability across the layers, degrees)
GRIDS = {
    "square": ("triangle", (60, 60), 1, 0.2, 1, (1, 3)),
    "strip of flat triangles": ("triangle", (400, 10), 1e-3, 0.2, 1, (1, 3)),
    "small cube": (TETRAHEDRA, (8, 8, 8), 1, 0.2, 1, (1, 2)),
    "cube": (TETRAHEDRA, (16, 16, 16), 1, 0.2, 1, (1, 2)),
    "anisotropic cube": (TETRAHEDRA, (12, 12, 12), 1, 0.2, 1e-4, (1, 2)),
    "jittered sheet": (TETRAHEDRA, (50, 50, 1), 1e-3, 0.3, 1, (1, 2, 3)),
    "even sheet": (TETRAHEDRA, (50, 50, 1), 1e-3, 0, 1, (1, 2)),
    "jittered layers": (TETRAHEDRA, (24, 24, 8), 1e-2, 0.2, 1, (1, 2)),
    "layers of boxes": (BOXES, (30, 30, 10), 1e-2, 0.2, 1, (1, 2)),
}
VISCOUS = ("square", "strip of flat triangles", "small cube")


def grid(name: str) -> mesh.Mesh:
    """Return the unit box, flattened along its last axis and jittered along the others."""
    cell, shape, thickness, jitter, *_ = GRIDS[name]
    create = mesh.create_unit_square if len(shape) == 2 else mesh.create_unit_cube
    msh, last = create(COMM, *shape, mesh.CellType[cell]), len(shape) - 1
    x = msh.geometry.x[:, :last]
    inner = np.abs(x - 0.5) < 0.4999
    x += inner * np.random.default_rng(0).uniform(-jitter, jitter, x.shape) / shape[:last]
    msh.geometry.x[:, last] *= thickness
    return msh


def run(name: str, kind: str, degree: int, method: str) -> Figures:
    """Time Darcy flow that is ``"open"`` or has ``"walls"``, or a ``"magnet"``."""
    msh = grid(name)
    dim, x = msh.topology.dim, ufl.SpatialCoordinate(msh)
    V = fem.functionspace(msh, ("N1curl" if "magnet" in kind else "RT", degree))
    u, v, facets = ufl.TrialFunction(V), ufl.TestFunction(V), boundary_facets(msh)
    if "magnet" in kind:
        forms = [ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx, v[0] * ufl.dx]
        bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim - 1, facets))]
    else:
        resistance = fem.Constant(msh, np.diag([1.0] * (dim - 1) + [1 / GRIDS[name][4]]))
        load = (x[0] - x[1] ** 2) * ufl.dot(ufl.FacetNormal(msh), v) * ufl.ds
        forms = [ufl.inner(resistance * u, v) * ufl.dx, load]
        ends = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.isclose(x[0] % 1, 0))
        bcs = [flux_bc(V, np.setdiff1d(facets, ends))] if kind == "walls" else []
    compiled = fem.form(forms)

    def solve() -> None:
        V0 = (CotreeGauge if "magnet" in kind else DivFreeSpace)(V, bcs)
        LinearProblem(*(forms if "UFL" in kind else compiled), V0, method=method).solve()

    return fastest(lambda: {"seconds": timed(solve)[1]})


def stokes(name: str, kind: str, degree: int, method: str) -> Figures:
    """Time Stokes flow on Lagrange elements, with no slip on the boundary."""
    msh = barycentric_refine(grid(name))[0]
    dim, x = msh.topology.dim, ufl.SpatialCoordinate(msh)
    V = fem.functionspace(msh, ("Lagrange", degree, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dofs = fem.locate_dofs_topological(V, dim - 1, boundary_facets(msh))
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, x[1] * v[0] * ufl.dx

    def solve() -> None:
        V0 = DivFreeSpace(V, [fem.dirichletbc(fem.Function(V), dofs)])
        LinearProblem(*forms, V0, method=method).solve()

    return fastest(lambda: {"seconds": timed(solve)[1]})


def rows(names: list[str]) -> Iterator[list[str]]:
    """Yield each case's times, and the ratio."""
    for name in names:
        kinds = "open", "walls", *["magnet", "magnet, UFL"] * (name == "cube")
        cases = [("run", kind, degree) for degree in GRIDS[name][5] for kind in kinds]
        cases += [("stokes", "Stokes", len(GRIDS[name][1]))] * (name in VISCOUS)
        for task, kind, degree in cases:
            found = [isolated(f"timings.auto.{task}", name, kind, degree, m) for m in METHODS]
            seconds = [each.get("seconds", np.inf) for each in found]
            ratio = f"{seconds[2] / min(seconds[:2]):.1f}"
            yield [name, kind, str(degree), *(f"{each:.2f}" for each in seconds), ratio]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=list(GRIDS))
    header = ["mesh", "problem", "degree", *METHODS, "auto / better"]
    table(f"Seconds on one core of: {machine()}", header, rows(parser.parse_args().grids))
