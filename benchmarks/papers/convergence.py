"""Table 3 of the paper on weights for Darcy flow: errors, solved in the weights' tree basis."""

from mpi4py import MPI

import numpy as np
import ufl
from common.tables import table
from dolfinx import fem, mesh

from dolfinx_divfree import DivFreeSpace, LinearProblem, flux_bc

SIZES = (4, 6, 8, 10)


def errors(degree: int, size: int) -> tuple[float, float]:
    """Return the largest errors of flux and pressure at the barycentres of the small triangles."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, size, size, diagonal=mesh.DiagonalType.left)
    x, y = ufl.SpatialCoordinate(msh)
    sin, cos = ufl.sin(np.pi / 2 * y), ufl.cos(np.pi / 2 * y)
    flux, pressure = ufl.as_vector([x * x * (np.pi / 4 * y * sin - cos / 2), x * y * cos]), 1 - x

    V = fem.functionspace(msh, ("RT", degree))
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    V0 = DivFreeSpace(V, [flux_bc(V, walls)], basis="tree", dofs="weights")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = ufl.inner(flux + ufl.grad(pressure), v) * ufl.dx
    L -= ufl.inner(pressure * ufl.FacetNormal(msh), v) * ufl.ds
    problem = LinearProblem(ufl.inner(u, v) * ufl.dx, L, V0, method="direct")

    lattice = np.array([(i, j) for i in range(degree) for j in range(degree - i)])
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)

    def largest(error: ufl.core.expr.Expr) -> float:
        values = fem.Expression(error, (lattice + 1 / 3) / degree).eval(msh, cells)
        return msh.comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)

    return largest(problem.solve() - flux), largest(problem.pressure() - pressure)


if __name__ == "__main__":
    found = np.array([[errors(k, J) for J in SIZES] for k in range(1, 5)])
    for title, part in zip(("Flux", "Pressure"), found.transpose(2, 0, 1), strict=True):
        orders = np.log(part[:, -2] / part[:, -1]) / np.log(SIZES[-1] / SIZES[-2])
        rows = ([k + 1, *(f"{e:.3e}" for e in part[k]), f"{orders[k]:.2f}"] for k in range(4))
        table(title, ["degree", *(f"J = {J}" for J in SIZES), "order"], rows)
