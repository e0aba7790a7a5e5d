"""The inverse of a shifted pencil on the states, from one sparse factorisation.

The fluid's added mass is dense. So the fluid's own dofs and its pressure come back as unknowns,
in a symmetric saddle-point matrix whose Schur complement on the states is the shifted pencil.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._applications.hydroelastic.admissible import Admissible, pseudo_inverse
from dolfinx_divfree._applications.hydroelastic.fluid import MixedForm
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_rows, owned_rows
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import Rows, transposed
from dolfinx_divfree._parallel.exchange import Layout


class MixedPencil:
    """Each rank's unknowns are a state, then the fluid's dofs, and then its pressure.

    Construction and every method are collective.
    """

    def __init__(
        self, comm: MPI.Comm, solid: Solid | None, fluid: MixedForm | None, diagonal: FloatArray
    ) -> None:
        """Take the two media, of which one may be missing, and the fluid's own stiffnesses."""
        self._comm = comm
        self._size = size = (solid.layout.size if solid else 0) + diagonal.size
        free, roots = (fluid.free, fluid.roots) if fluid else np.empty((2, 0), dtype=bool)
        layout = self._layout = Layout.of(comm, size + free.size + roots.size)
        self._is_pressure = np.arange(layout.size) >= size + free.size
        # The dofs on walls, and the pressures that the others imply, are idle.
        idle = np.r_[np.zeros(size), ~free, roots]
        self._mass, self._stiffness = (self._pick(0, 0 * idle) for _ in range(2))
        self._constraints = self._pick(0, idle)
        own = np.r_[np.zeros(size - diagonal.size), diagonal, 0 * idle[size:]]
        if solid:
            own[: solid.layout.size] = -solid.springs.real * solid.free
            self._mass += solid.mass.ptap(self._pick(0, solid.free))
            self._stiffness += solid.stiffness.ptap(self._pick(0, np.ones(solid.layout.size)))
        self._stiffness += self._pick(0, own)
        if fluid:
            self._add_fluid(fluid)

    def inverse(
        self, factor: float, shift: float, admissible: Admissible, stiffness: Operator
    ) -> Operator:
        """Return the inverse of ``factor T^T M T - shift K`` on states by row.

        ``T`` is the projection onto the admissible states, and ``K`` has the solid's springs. On
        the states that ``T`` removes the pencil is ``-shift K``; on those that are orthogonal to
        them in ``K``, it is the physical one under each chamber's constraint.
        """
        solve, volumes, removed = (
            self._factored(factor, shift),
            admissible.volumes,
            admissible.removed,
        )

        def dot(rows: Array, columns: Array) -> Array:
            return np.asarray(self._comm.allreduce(rows @ columns))

        yields = solve(volumes.T) if volumes.shape[1] else volumes.T
        yields = pseudo_inverse(dot(yields, volumes).real) @ yields
        forces = stiffness(removed.T) if removed.shape[1] else removed.T
        duals = removed @ pseudo_inverse(dot(forces, removed).real)

        def apply(loads: Array) -> Array:
            shares = dot(loads, duals)
            states = solve(loads - shares @ forces)
            states -= dot(states, volumes) @ yields
            return np.asarray(states - dot(states, forces.T) @ duals.T - shares @ removed.T / shift)

        return apply

    def _factored(self, factor: float, shift: float) -> Operator:
        """Return the states that the mixed matrix gives for loads on them, by row."""
        mass, stiffness, options = (
            self._mass * factor,
            self._stiffness * shift,
            Options("divfree_shifted_"),
        )
        sizes = (mass.getDiagonal().array + stiffness.getDiagonal().array).real
        scale = np.where(sizes > 0, sizes, 1) ** -0.5
        rows = abs(Rows.of(owned_rows(self._constraints), self._layout))
        scale = np.where(self._is_pressure, 1 / np.maximum(rows.times(scale), 1e-300), scale)
        matrix = mass - stiffness + self._constraints
        (vector := matrix.createVecLeft()).array[:] = scale
        matrix.diagonalScale(vector, vector)
        factors = Factor(new_solver(self._comm, options), matrix, options, cholesky=False)
        padding, scale = ((0, 0), (0, scale.size - self._size)), scale[: self._size]
        return lambda b: factors.solve_rows(np.pad(b * scale, padding))[:, : scale.size] * scale

    def _add_fluid(self, fluid: MixedForm) -> None:
        start, displacement = 0, self._pick(self._size, fluid.free)
        for trace in fluid.traces:
            displacement += trace @ self._pick(start, np.ones(width := trace.getLocalSize()[1]))
            start += width
        self._mass += fluid.mass.ptap(displacement)
        balance = fluid.divergence @ displacement
        balance -= fluid.compression @ self._pick(start, np.ones(self._size - start))
        balance = self._pick(self._size + fluid.free.size, ~fluid.roots).transposeMatMult(balance)
        rows = transposed(owned_rows(balance), self._layout, self._layout)
        self._constraints += balance + matrix_from_rows(self._layout, self._layout, rows)

    def _pick(self, start: int, weights: Array) -> PETSc.Mat:
        """Return the matrix that gives a range of each rank's unknowns, times some weights."""
        layout = self._layout
        size = weights.size
        arrays = 1.0 * weights, layout.owned[start : start + size], np.arange(size + 1)
        rows = sparse.csr_array(arrays, shape=(size, layout.total))
        return matrix_from_rows(Layout.of(self._comm, size), layout, rows)
