"""The auxiliary-space preconditioner for a curl-curl matrix with a mass term in some cells.

The matrix ``P`` is that of ``(nu curl u, curl v) + (sigma u, v)`` on edge elements, with ``nu > 0``
and ``sigma >= 0``. The cells with ``sigma > 0`` are the *conductors*. The method is that of
Hiptmair and Xu, "Nodal auxiliary space preconditioning in H(curl) and H(div) spaces": a field is
the sum of a rough part, a gradient, and a continuous vector field. Gauss-Seidel takes the rough
part. Between a forward sweep and a backward one, these corrections act on the same residual:

- The gradients of Lagrange functions on the conductors, by scalar multigrid. Elsewhere a gradient
  has no energy, and needs no correction.
- The few curl-free fields that are no gradients, such as one that circles a handle of the mesh.
  They are called *loops*, and are solved for exactly.
- The continuous linear vector fields, by scalar multigrid for each axis. Above degree 1, they act
  through a level of lowest-order edge elements.
- Where only a part of the boundary is fixed, the gradients of potentials on that part, cut off on
  its edges. Their energy is that of a Laplacian on the fixed edges. On a ragged patch it may be far
  less than that of any continuous field near them.
- All dofs of the flattest cells, by a factorisation.

Each coarse matrix is the Galerkin product ``T^T P T``, for that correction's interpolation ``T``.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy import linalg, sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray, by_row
from dolfinx_divfree._linalg.multigrid.cycle import (
    Correction,
    Level,
    Solver,
    SubspaceCorrection,
    multigrid,
)
from dolfinx_divfree._linalg.multigrid.smoother import Smoother
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.messages import allreduce, anywhere, broadcast
from dolfinx_divfree._solvers.maxwell.chebyshev import ChebyshevCorrection
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.flat_cells import exact_corrections, find_flat_cells

# Each of these is a multiple of the diagonal that is added to a matrix which may be singular.
_CURL_ROUND_OFF = 1e-15
"""On the gradients. It is the round-off that the curl term leaves on a curl-free field."""
_VECTOR_SHIFT = 1e-9
"""On the linear vector fields, some of which may interpolate to a field with no energy."""
_FLAT_SHIFT = 1e-6
"""On the dofs of the flat cells, whose gradients may have no energy. It cannot be much smaller,
since its inverse magnifies the round-off in a residual."""
_FLAT_POTENTIAL_SHIFT = 1e-13
"""On the Lagrange functions of the flat conductors, for which it need only exceed round-off."""
_SMOOTHER_SHIFT = 1e-4
"""On the smoother's blocks above degree 1, where those of a face or a cell may hold a gradient."""

_LOOP_ROUND_OFF = 100 * _CURL_ROUND_OFF
"""A loop's energy below this multiple of what the diagonal gives it is taken for round-off."""
_MAX_LOOP_ROUNDS = 8
_CYCLES_PER_ROUND = 4
"""The loops are rid of their gradients in at most so many rounds, of so many cycles each."""
_SETTLED_RATIO = 0.5
"""A combination of loops that keeps more than this part of its energy in a round has settled."""
_NOISE_FRACTION = 0.9
"""One whose energy was more than this part round-off has no more to lose."""
_KEPT_RATIO = 0.3
"""One that keeps no more than this part in the last round is taken to have no energy."""


class _AdditiveSum:
    """The sum of several corrections, which all act on the same residual."""

    def __init__(self, corrections: list[SubspaceCorrection]) -> None:
        self._corrections = corrections
        self.entries = sum(correction.entries for correction in corrections)

    def add(self, residual: Array, x: Array) -> None:
        """Add each correction for ``residual`` to ``x``. Both are owned values. Collective."""
        for correction in self._corrections:
            correction.add(residual, x)


class _LoopCorrection:
    """The exact correction on the curl-free fields that are no gradients."""

    def __init__(self, matrix: SymmetricMatrix, loops: Array, gradients: Correction) -> None:
        """Make the loops orthogonal to the gradients and orthonormal, in energy. Collective.

        A loop that can pass by the conductors has no energy once its gradient part is gone, and
        must be dropped. It shows as a combination of the loops whose energy keeps falling.

        Args:
            matrix: ``P``.
            loops: The fields, with the shape ``(loops, owned unknowns)``. They are overwritten.
            gradients: The correction on the gradients.
        """
        comm = matrix.layout.comm
        self._comm = comm

        def gram_matrix() -> Array:
            return allreduce(comm, loops.conj() @ by_row(matrix.times)(loops).T)

        round_off = _LOOP_ROUND_OFF * np.diag(allreduce(comm, np.abs(loops) ** 2 @ matrix.scales))
        gram = gram_matrix()
        for _ in range(_MAX_LOOP_ROUNDS):
            for _ in range(_CYCLES_PER_ROUND):
                for loop in loops:
                    gradients.add(-matrix.times(loop), loop)
            previous_gram = gram
            gram = gram_matrix()
            # Each eigenvalue is the part of its energy that a combination has kept in this round.
            # All ranks must have the same eigenvectors.
            ratios, combinations = broadcast(comm, linalg.eigh(gram, previous_gram + round_off))
            is_round_off = round_off.diagonal() @ np.abs(combinations) ** 2 > _NOISE_FRACTION
            if ((ratios > _SETTLED_RATIO) | is_round_off).all():
                break
        is_kept = ratios > _KEPT_RATIO
        self._basis = (combinations[:, is_kept] / ratios[is_kept] ** 0.5).T @ loops
        self.entries = 2.0 * self._basis.size

    def add(self, residual: Array, x: Array) -> None:
        """Add the correction for ``residual`` to ``x``. Both are owned values. Collective."""
        x += allreduce(self._comm, self._basis.conj() @ residual) @ self._basis


class CurlCycle:
    """A Hermitian positive approximation of the inverse of ``P``.

    Construction and use are collective. Vectors hold the owned unknowns of :class:`EdgeBlocks`.

    Attributes:
        curl_free: The correction on the gradients and the loops alone.
        entries: How many matrix entries one cycle reads on this rank. It measures the cost.
    """

    def __init__(
        self,
        blocks: EdgeBlocks,
        matrix: SymmetricMatrix,
        conducts: BoolArray,
        loops: Callable[[], Array],
        accurate_curl_free: bool = False,
        has_all_loops: bool = True,
    ) -> None:
        """Build the smoother and all corrections.

        Args:
            blocks: The unknowns.
            matrix: ``P``.
            conducts: Which owned cells have a mass term.
            loops: Returns the curl-free fields that are no gradients, with the shape
                ``(loops, local dofs)``. It is called only if there are conductors.
            accurate_curl_free: Whether :attr:`curl_free` must be accurate to a small factor on any
                mesh.
            has_all_loops: Whether ``loops`` has those from one fixed patch to another. If not, the
                potentials on the patches go on through the conductors, and so contain them.
        """
        is_flat = find_flat_cells(blocks.dofs.complex)
        curl_free: list[SubspaceCorrection] = []
        if anywhere(blocks.layout.comm, conducts.any()):
            gradients = _gradient_correction(blocks, matrix, conducts, is_flat)
            curl_free.append(gradients)
            fields = loops()
            if len(fields):
                curl_free.append(
                    _LoopCorrection(matrix, fields.take(blocks.order, axis=1), gradients)
                )
        self.curl_free: SubspaceCorrection = _AdditiveSum(curl_free)
        if accurate_curl_free:
            self.curl_free = ChebyshevCorrection(matrix, self.curl_free)

        corrections: list[SubspaceCorrection] = [self.curl_free]
        joined = conducts & (not has_all_loops)
        if matrix.width == 1:
            corrections += _nodal_corrections(blocks, matrix, joined)
        else:
            corrections.append(_lowest_order_correction(blocks, matrix, joined))
        corrections += exact_corrections(blocks, matrix, is_flat, _FLAT_SHIFT)
        smoother = Smoother(matrix, shift=_SMOOTHER_SHIFT if matrix.width > 1 else 0.0)
        self._cycle = Level(smoother, _AdditiveSum(corrections))
        self.entries = self._cycle.entries

    def __call__(self, b: Array) -> ScalarArray:
        """Return the result of one cycle from zero, for the right-hand side ``b``."""
        x = np.empty(b.size, dtype=SCALAR)
        self._cycle.apply(np.ascontiguousarray(b, SCALAR), x)
        return x


def _gradient_correction(
    blocks: EdgeBlocks, matrix: SymmetricMatrix, conducts: BoolArray, is_flat: BoolArray
) -> Correction:
    """Return the correction on the gradients of the conductors' Lagrange functions. Collective.

    Its coarse matrix is a Laplacian, weighted by ``sigma``. ``conducts`` and ``is_flat`` are masks
    of the owned cells.
    """
    nodes, vertices = blocks.potentials(conducts)

    def high_order_solver(rows: Rows) -> Solver:
        """Return a cycle that smooths on all nodes, and then corrects on the vertices."""
        laplacian = SymmetricMatrix.of_rows(rows)
        linear = blocks.from_vertices(laplacian, nodes, vertices)
        on_vertices = Correction(laplacian, linear, linear.galerkin(laplacian))
        smoother = Smoother(laplacian)
        on_flat = exact_corrections(nodes, laplacian, is_flat & conducts, _FLAT_POTENTIAL_SHIFT)
        return Level(smoother, _AdditiveSum([on_vertices, *on_flat]))

    gradient = blocks.from_potentials(matrix, nodes)
    rows = gradient.galerkin(matrix)
    shifts = _CURL_ROUND_OFF * gradient.galerkin_diagonal(matrix.scales)
    # The potential of a floating conductor is free by a constant. A pinning term removes that.
    pinned = blocks.floating(nodes, conducts)
    shifts[pinned] += rows.matrix.diagonal().real[pinned]
    solver = multigrid if nodes is vertices else high_order_solver
    return Correction(matrix, gradient, _add_diagonal(rows, shifts), solver)


def _nodal_corrections(
    blocks: EdgeBlocks, matrix: SymmetricMatrix, joined: BoolArray
) -> list[SubspaceCorrection]:
    """Return the corrections on the linear vector fields by axis, and on the fixed vertices.

    Collective. ``matrix`` is on the lowest-order edge elements. The vertices of the ``joined``
    owned cells go with the fixed ones.
    """
    corrections: list[SubspaceCorrection] = []
    from_fixed = blocks.from_fixed_vertices(matrix, joined)
    for interpolation in chain(blocks.from_linears(matrix), [from_fixed] if from_fixed else []):
        shifts = _VECTOR_SHIFT * interpolation.galerkin_diagonal(matrix.scales)
        rows = _add_diagonal(interpolation.galerkin(matrix), shifts)
        corrections.append(Correction(matrix, interpolation, rows, multigrid))
        del rows  # Free it before the next axis forms its own.
    return corrections


def _lowest_order_correction(
    blocks: EdgeBlocks, matrix: SymmetricMatrix, joined: BoolArray
) -> Correction:
    """Return the correction on the lowest-order edge elements, for a higher degree. Collective.

    Its solver smooths on the edges, and then makes the :func:`_nodal_corrections`.
    """

    def solver(rows: Rows) -> Solver:
        lowest = SymmetricMatrix.of_rows(rows)
        return Level(Smoother(lowest), _AdditiveSum(_nodal_corrections(blocks, lowest, joined)))

    interpolation = blocks.from_lowest(matrix)
    return Correction(matrix, interpolation, interpolation.galerkin(matrix), solver)


def _add_diagonal(rows: Rows, diagonal: FloatArray) -> Rows:
    """Return a square matrix with a value added to each owned entry on its diagonal."""
    added = sparse.diags_array(diagonal, shape=rows.matrix.shape, format="csr")
    return Rows(rows.columns, rows.matrix + added)
