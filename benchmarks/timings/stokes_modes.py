"""Time and memory of five Stokes modes in the split cube, by iteration and by factors."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from common.isolation import COMM, Figures, isolated, peak_memory, timed
from common.tables import machine, ratio_rows, table
from common.unstructured import unstructured
from dolfinx import fem, mesh
from helpers.grids import boundary_facets

from dolfinx_divfree import DivFreeSpace, EigenProblem, barycentric_refine

PARENTS = 20_000


def run(parents: int, method: str) -> Figures:
    """Time a method from the unsplit mesh on, after a small run that compiles the forms."""

    def solve(coarse: mesh.Mesh) -> np.ndarray:
        msh = barycentric_refine(coarse)[0]
        V = fem.functionspace(msh, ("Lagrange", 3, (3,)))
        walls = fem.locate_dofs_topological(V, 2, boundary_facets(msh))
        V0 = DivFreeSpace(V, [fem.dirichletbc(fem.Function(V), walls)])
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
        return EigenProblem(*forms, V0, method=method).solve(5).values

    solve(mesh.create_unit_cube(COMM, 2, 2, 2))
    cube = unstructured("cube", parents)
    values, seconds = timed(lambda: solve(cube))
    return {"lowest": values[0], "fifth": values[-1], "seconds": seconds, "memory": peak_memory()}


if __name__ == "__main__":
    found = {
        method: isolated("timings.stokes_modes.run", PARENTS, method)
        for method in ("iterative", "direct")
    }
    formats = {"lowest": ".8f", "fifth": ".8f", "seconds": ".0f", "memory": ".1f"}
    header = ["", "", "lowest", "fifth", "seconds", "GB", "ratio"]
    table(
        f"{PARENTS:,} parents, on one core of: {machine()}", header, ratio_rows("", found, formats)
    )
