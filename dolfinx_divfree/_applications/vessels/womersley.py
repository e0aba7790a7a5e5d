"""Womersley's profiles on a flat cross-section of any shape.

In a long straight duct, a pressure gradient that swings at the frequency ``omega`` drives a speed
``w`` along the axis, with ``i omega w - nu Laplace(w) = const`` on the cross-section and ``w = 0``
on its rim. Here that is solved in the traces of the velocity's own elements on an inlet. See
Womersley, "Method for the calculation of velocity, rate of flow and viscous drag in arteries when
the pressure gradient is known".

The inlet's nodes stay on their ranks, and MUMPS solves for each frequency.
"""

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, unrolled
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_entries
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import GhostedNumbering, Numbering
from dolfinx_divfree._parallel.spanning import component_roots

_RIMLESS_SHIFT = 1e-13
"""The share of the Laplacian's trace that is added as a mass. A piece with no rim needs that."""


class CrossSection:
    """The nodes of an inlet that are off its rim. Construction and every method are collective.

    Arrays have a row for each of those nodes that this rank owns.

    Attributes:
        nodes: Their indices among the space's nodes.
        normals: The integral of each one's basis function times the outward normal.
        pieces: Its indices name the connected piece of the inlet that each is on.
    """

    def __init__(self, V: fem.FunctionSpace, ds: ufl.Measure, nodes: IntArray) -> None:
        """Take the velocity's space, the inlet's measure, and its local ``nodes`` off the rim."""
        dim = V.mesh.topology.dim
        numbering = Numbering.of(V.mesh.comm, V.dofmap.index_map)
        self.nodes = nodes[nodes < numbering.layout.size]
        self._layout = Layout.of(V.mesh.comm, self.nodes.size)
        ids = np.full(numbering.size, -1)
        ids[self.nodes] = self._layout.owned
        ids = numbering.update(ids)[nodes]

        def on_inlet(integrand: ufl.core.expr.Expr) -> Entries:
            matrix = fem.assemble_matrix(fem.form(integrand * ds, dtype=SCALAR))
            rows = sparse.csr_array(matrix.to_scipy(ghosted=True).tocsr())
            own = rows[dim * nodes][:, dim * nodes].tocoo()
            return Entries(ids[own.row], ids[own.col], own.data.real)

        n = ufl.FacetNormal(V.mesh)
        w, z = ufl.TrialFunction(V)[0], ufl.TestFunction(V)[0]
        along_inlet = [ufl.grad(each) - ufl.dot(ufl.grad(each), n) * n for each in (w, z)]
        self._mass = on_inlet(ufl.inner(w, z))
        self._laplacian = on_inlet(ufl.inner(*along_inlet))

        normals = fem.form(ufl.inner(n, ufl.TestFunction(V)) * ds, dtype=SCALAR)
        of_local_nodes = fem.assemble_vector(normals).array.real.reshape(-1, dim)
        self.normals: FloatArray = numbering.reduce(of_local_nodes.copy())[self.nodes]
        roots = component_roots(self._layout, self._mass.rows, self._mass.columns)
        self.pieces = GhostedNumbering(self._layout, roots)

    def profiles(self, frequencies: FloatArray, viscosity: float, fluxes: FloatArray) -> Array:
        """Return the complex speeds for a flow rate of 1 through each piece, by frequency.

        Args:
            frequencies: Angular ones.
            viscosity: The kinematic one.
            fluxes: The flow that a unit speed at each node carries.
        """
        comm = self._layout.comm
        traces = [
            each.values[each.rows == each.columns].sum() for each in (self._laplacian, self._mass)
        ]
        shift = _RIMLESS_SHIFT * np.divide(*allreduce(comm, np.array(traces)))
        # Each node has two unknowns, the real and the imaginary part, since PETSc may be real.
        pairs = Layout(comm, 2 * self._layout.offsets)
        load = np.outer(fluxes, [1, 0]).reshape(1, -1).astype(SCALAR)
        options = Options("divfree_inflow_")
        speeds = np.empty((frequencies.size, fluxes.size), dtype=complex)
        for speed, omega in zip(speeds, frequencies / viscosity, strict=True):
            on_laplacian = _by_parts(self._laplacian, np.eye(2))
            on_mass = _by_parts(self._mass, np.array([[shift, -omega], [omega, shift]]))
            matrix = matrix_from_entries(pairs, pairs, Entries.join([on_laplacian, on_mass]))
            solver = new_solver(comm, options)
            parts = Factor(solver, matrix, options, cholesky=False).solve_rows(load)
            solver.destroy()
            matrix.destroy()
            speed[:] = parts.real.reshape(-1, 2) @ [1, 1j]
            speed /= self.pieces.over_groups(speed * fluxes)
        return speeds


def _by_parts(matrix: Entries, factor: FloatArray) -> Entries:
    """Return the Kronecker product of a matrix with a 2 x 2 one."""
    rows = unrolled(matrix.rows[:, None], 2)[:, :, None]
    columns = unrolled(matrix.columns[:, None], 2)[:, None]
    return Entries.of(rows, columns, matrix.values[:, None, None] * factor)
