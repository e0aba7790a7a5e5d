"""The inverse of ``a M - b K``, for finding vibration modes near a target by shift and invert.

The unknown is a *state* ``x``: the solid's dofs, followed by the fluid's surface elevation and its
divergence, where it has those. ``K`` is the stiffness matrix of the states, and ``M`` their mass
matrix. ``M`` includes the fluid's added mass, which is dense, so ``a M - b K`` cannot be factored.

But it is the Schur complement on ``x`` of a sparse, symmetric saddle-point matrix. The fluid's
displacement is ``u = E x + v``, where ``E`` gives its dofs on the boundary and ``v`` holds its
other dofs. With ``v`` and the pressure ``p`` as further unknowns, that matrix is::

    [ a (M_s + E^T M_f E) - b K    a E^T M_f    (D E - C)^T ]  x
    [ a M_f E                      a M_f        D^T         ]  v
    [ D E - C                      D            0           ]  p

``M_s`` and ``M_f`` are the mass matrices of solid and fluid. ``D`` gives the moments of the
divergence of ``u``, and ``C`` those of the divergence that the state prescribes. One sparse LU
factorisation serves all solves. Corrections of low rank then impose the constraints of
``admissible.py``.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._applications.hydroelastic.admissible import (
    AdmissibleProjection,
    pseudo_inverse,
)
from dolfinx_divfree._applications.hydroelastic.fluid import MixedForm
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import Array, FloatArray, Operator
from dolfinx_divfree._linalg.factor import Factor
from dolfinx_divfree._linalg.krylov import new_solver
from dolfinx_divfree._linalg.matrices import matrix_from_rows, owned_rows
from dolfinx_divfree._linalg.options import Options
from dolfinx_divfree._linalg.sparse import Rows, transposed
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce


class MixedPencil:
    """The saddle-point matrix, held as three terms: its mass, its stiffness and its constraints.

    Each rank's unknowns are its part of a state, then all its fluid dofs, and then its pressures.
    Construction and every method are collective.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        solid: Solid | None,
        fluid: MixedForm | None,
        fluid_stiffness: FloatArray,
    ) -> None:
        """Assemble the three terms.

        Args:
            comm: The communicator.
            solid: The solid, or ``None`` in a rigid tank.
            fluid: The fluid's matrices, or ``None`` for the modes of the dry solid.
            fluid_stiffness: The diagonal of ``K`` on the fluid's owned unknowns in a state.
        """
        self._comm = comm
        solid_size = solid.layout.size if solid else 0
        self._state_size = solid_size + fluid_stiffness.size
        is_free_dof = fluid.free if fluid else np.empty(0, dtype=bool)
        is_redundant_pressure = fluid.roots if fluid else np.empty(0, dtype=bool)
        self._first_pressure = self._state_size + is_free_dof.size
        size = self._first_pressure + is_redundant_pressure.size
        self._layout = Layout.of(comm, size)

        self._mass = self._selection(0, np.zeros(size))
        self._stiffness = self._selection(0, np.zeros(size))
        # The fluid's dofs on the boundary are not part of v, and one balance in each closed piece
        # of fluid follows from the others. Those unknowns get the rows of the identity.
        is_unused = np.r_[np.zeros(self._state_size), ~is_free_dof, is_redundant_pressure]
        self._constraints = self._selection(0, is_unused)

        diagonal = np.zeros(size)
        diagonal[solid_size : self._state_size] = fluid_stiffness
        if solid:
            # With a mass term the matrix is regular, so the solid's pinning terms are taken out.
            diagonal[:solid_size] = -solid.pinning_terms.real * solid.free
            self._mass += solid.petsc_mass().ptap(self._selection(0, solid.free))
            self._stiffness += solid.petsc_stiffness().ptap(self._selection(0, np.ones(solid_size)))
        self._stiffness += self._selection(0, diagonal)
        if fluid:
            self._add_fluid(fluid)

    def inverse(
        self, a: float, b: float, projection: AdmissibleProjection, stiffness: Operator
    ) -> Operator:
        """Return the inverse of ``a T^T M T - b K``, as an operator on states by row.

        The states split into the null space of ``T``, and its complement that is orthogonal in
        ``K``. On the first, the matrix is ``-b K``. On the second, it is the physical
        ``a M - b K``, under the constraint that each closed piece of fluid keeps its volume.

        Args:
            a: The factor on the mass.
            b: The factor on the stiffness.
            projection: The projection ``T`` onto the admissible states.
            stiffness: Applies ``K``, with the solid's pinning terms, to states by row.
        """
        comm = self._comm
        solve = self._factor(a, b)
        volumes = projection.volumes
        null_space = projection.null_space

        def dot(rows: Array, columns: Array) -> Array:
            return np.asarray(allreduce(comm, rows @ columns))

        # Each row is a response to uniform pressures, which adds a unit volume to one closed piece.
        unit_inflations = solve(volumes.T) if volumes.shape[1] else volumes.T
        unit_inflations = pseudo_inverse(dot(unit_inflations, volumes).real) @ unit_inflations
        # With N for the null space, these are (K N)^T and N (N^T K N)^-1.
        null_forces = stiffness(null_space.T) if null_space.shape[1] else null_space.T
        null_duals = null_space @ pseudo_inverse(dot(null_forces, null_space).real)

        def apply(loads: Array) -> Array:
            null_coefficients = dot(loads, null_duals)
            states = solve(loads - null_coefficients @ null_forces)
            states -= dot(states, volumes) @ unit_inflations
            in_complement = states - dot(states, null_forces.T) @ null_duals.T
            return np.asarray(in_complement - null_coefficients @ null_space.T / b)

        return apply

    def _factor(self, a: float, b: float) -> Operator:
        """Factor the saddle-point matrix, and return the inverse of its Schur complement on ``x``.

        That operator takes loads on the states by row, and returns states by row.
        """
        options = Options("divfree_shifted_")
        mass = self._mass * a
        stiffness = self._stiffness * b
        scale = self._equilibration(mass, stiffness)
        matrix = mass - stiffness + self._constraints
        scale_vector = matrix.createVecLeft()
        scale_vector.array[:] = scale
        matrix.diagonalScale(scale_vector, scale_vector)
        factors = Factor(new_solver(self._comm, options), matrix, options, cholesky=False)

        state_size = self._state_size
        state_scale = scale[:state_size]
        zeros_after_state = ((0, 0), (0, scale.size - state_size))

        def solve(loads: Array) -> Array:
            solutions = factors.solve_rows(np.pad(loads * state_scale, zeros_after_state))
            return solutions[:, :state_size] * state_scale

        return solve

    def _equilibration(self, mass: PETSc.Mat, stiffness: PETSc.Mat) -> FloatArray:
        """Return the factor on each owned row and column that brings the entries to a size of 1.

        The diagonals of mass and stiffness are added, since their difference may cancel. A pressure
        has no diagonal entry, so the magnitudes in its row are made to sum to 1.
        """
        diagonal = (mass.getDiagonal().array + stiffness.getDiagonal().array).real
        scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
        magnitudes = abs(Rows.of(owned_rows(self._constraints), self._layout))
        row_sums = magnitudes.times(scale)
        is_pressure = np.arange(self._layout.size) >= self._first_pressure
        return np.where(is_pressure, 1 / np.maximum(row_sums, 1e-300), scale)

    def _add_fluid(self, fluid: MixedForm) -> None:
        """Add the fluid's mass, and its balance of volume with the transpose of that."""
        # This is the matrix from all unknowns to u = v + E x.
        displacement = self._selection(self._state_size, fluid.free)
        start = 0
        for trace in fluid.traces:
            width = trace.getLocalSize()[1]
            displacement += trace @ self._selection(start, np.ones(width))
            start += width
        self._mass += fluid.mass.ptap(displacement)

        # The rest of the state is the prescribed divergence. The balance D u - C x goes into the
        # rows of the pressures.
        balance = fluid.divergence @ displacement
        balance -= fluid.compression @ self._selection(start, np.ones(self._state_size - start))
        balance = self._selection(self._first_pressure, ~fluid.roots).transposeMatMult(balance)
        transposed_rows = transposed(owned_rows(balance), self._layout, self._layout)
        self._constraints += balance + matrix_from_rows(self._layout, self._layout, transposed_rows)

    def _selection(self, start: int, weights: Array) -> PETSc.Mat:
        """Return the matrix that selects consecutive unknowns on each rank, and scales them.

        Its owned row ``i`` has ``weights[i]`` in the column of the owned unknown ``start + i``.
        With a weight for every unknown, it is a diagonal matrix.
        """
        size = weights.size
        columns = self._layout.owned[start : start + size]
        rows = sparse.csr_array(
            (weights.astype(float), columns, np.arange(size + 1)), shape=(size, self._layout.total)
        )
        return matrix_from_rows(Layout.of(self._comm, size), self._layout, rows)
