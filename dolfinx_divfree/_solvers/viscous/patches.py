"""Gauss-Seidel on the stars of the vertices, each of which is solved exactly."""

import ctypes

import numpy as np
from scipy import sparse
from scipy.linalg import cython_lapack

from dolfinx_divfree._arrays import (
    IS_COMPLEX,
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
)
from dolfinx_divfree._errors import NotApplicableError
from dolfinx_divfree._parallel.exchange import anywhere, gather, send
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix

_SINGLE = np.complex64 if IS_COMPLEX else np.float32
_LANES = 8
"""The kernel cuts each factor into panels of so many rows."""


class Patches:
    """A multiplicative Schwarz method. Construction and every method are collective.

    Ranks whose patches overlap take turns on those, and solve their other patches meanwhile. So a
    sweep on many ranks is as good as one on a single rank.
    """

    def __init__(self, matrix: BlockMatrix, stars: sparse.csr_array) -> None:
        """Take the global nodes of this rank's patches, by row. The matrix must have their rows."""
        self._matrix, nodes = matrix, matrix.nodes
        stars = stars[np.flatnonzero(np.diff(stars.indptr))]
        arrays = stars.data, matrix.local(stars.indices), stars.indptr
        stars = sparse.csr_array(arrays, shape=(stars.shape[0], nodes.size))
        used = np.zeros(nodes.size, dtype=np.int32)
        used[stars.indices] = 1
        others = nodes.extend(nodes.reduce(used.copy())) - used
        order, self._stages = self._schedule(stars, (used > 0) & (others > 0))
        stars = stars[order]
        self._members = stars.indptr.astype(np.int32), stars.indices.astype(np.int32)
        self._sizes = matrix.width * np.diff(stars.indptr).astype(np.int64)
        self._largest = int(self._sizes.max(initial=0))

        # The patch in which each node is first solved. Another rank may do so at any time.
        patches = np.arange(stars.shape[0], dtype=np.int32).repeat(np.diff(stars.indptr))
        self._turns = np.where(others > 0, -1, stars.shape[0]).astype(np.int32)
        np.minimum.at(self._turns, stars.indices, patches)
        self._outer_starts = np.empty(stars.nnz + 1, dtype=np.int64)
        pattern = *matrix.arrays[:2], stars.shape[0], *self._members, self._turns
        matrix.library.count_outer(*pattern, self._outer_starts, np.full(nodes.size, -1, np.int32))

    @property
    def entries(self) -> float:
        """The numbers that a sweep reads on this rank, as a measure of its cost."""
        return float(self._outer_starts[-1] * self._matrix.width**2 + (self._sizes**2).sum())

    def factor(self, scale: FloatArray, is_hermitian: bool) -> None:
        """Factor each patch. ``scale`` makes the owned diagonal 1, or 0 on fixed unknowns."""
        self._scale = self._matrix.extend(scale)
        if not (is_hermitian and self._factor(definite=True)) and not self._factor(definite=False):
            raise NotApplicableError("the form is singular on the fields round some vertex")

    def sweep(self, forces: Array) -> ScalarArray:
        """Return one sweep's solution from zero. Both arrays are on the local nodes."""
        matrix, nodes, forces = self._matrix, self._matrix.nodes, forces * self._scale
        x, workspace = np.zeros_like(forces), np.zeros(self._largest + _LANES, dtype=SCALAR)
        blocks, size = x.reshape(-1, matrix.width), nodes.layout.size
        for first, last in self._stages:
            before = blocks[size:].copy()
            patches = self._outer_starts, *self._members, *self._factors
            matrix.library.relax(first, last, *patches, forces, x, workspace)
            if nodes.layout.comm.size > 1:
                nodes.ghosts.push(blocks[size:] - before, blocks[:size])
                blocks[size:] = nodes.ghosts.pull(blocks[:size])
        return np.asarray(x * self._scale)

    def _factor(self, definite: bool) -> bool:
        """Try Cholesky's or the LU factorisation, and return whether it holds for all patches."""
        matrix, sizes, comm = self._matrix, self._sizes, self._matrix.layout.comm
        panels, count = -(-sizes // _LANES), _LANES**2 * (1 if definite else 2)
        starts, firsts = (
            np.r_[0, np.cumsum(count * n)] for n in (panels * (panels - 1) // 2, panels)
        )
        vars(self).pop("_factors", None)
        blocks = self._outer_starts[-1]
        needed = (starts[-1] + 2 * firsts[-1] + blocks * matrix.width**2) * np.dtype(
            _SINGLE
        ).itemsize
        require_memory(comm, needed, "The smoother", "Use more machines, or a lower degree.")
        factors, pivots = np.empty(starts[-1], dtype=_SINGLE), np.empty(sizes.sum(), dtype=np.int32)
        outer = np.empty(blocks, dtype=np.int32), np.empty(blocks * matrix.width**2, dtype=_SINGLE)
        triangular = definite, starts, factors, firsts, np.empty(firsts[-1], SCALAR), pivots
        self._factors: tuple[object, ...] = *outer, *triangular
        routine = _lapack(("z" if IS_COMPLEX else "d") + ("potrf" if definite else "getrf"))
        where, dense = np.full(matrix.nodes.size, -1, np.int32), np.empty(self._largest**2, SCALAR)
        patches = self._turns, sizes.size, *self._members, *self._factors
        done = matrix.library.factor(*matrix.arrays, self._scale, *patches, routine, where, dense)
        return not anywhere(comm, not done)

    def _schedule(
        self, stars: sparse.csr_array, shared: BoolArray
    ) -> tuple[IntArray, list[tuple[int, int]]]:
        """Return an order of the patches, and the range of each stage between two exchanges.

        ``shared`` marks the local nodes that are in patches of this rank and of another.
        """
        nodes, count = self._matrix.nodes, stars.shape[0]
        comm, mine = nodes.layout.comm, nodes.ids[shared]
        names, ranks = send(comm, nodes.layout.owner(mine), mine, np.full(mine.size, comm.rank))
        arrays = np.ones(names.size), (names - nodes.layout.start, ranks)
        users = sparse.csr_array(arrays, shape=(nodes.layout.size, comm.size))
        pairs = gather(comm, np.column_stack((users.T @ users).nonzero()))
        colours = np.full(comm.size, -1)
        for rank in range(comm.size):
            taken = colours[pairs[pairs[:, 0] == rank, 1]]
            colours[rank] = np.setdiff1d(np.arange(taken.size + 1), taken)[0]

        # The other patches fill the stages evenly.
        stages, colour = colours.max() + 1, colours[comm.rank]
        is_shared = stars @ shared.astype(float) > 0
        inner, outer = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
        sizes = np.full(stages, min(count // stages, inner.size // max(stages - 1, 1)))
        sizes[colour] += count - sizes.sum()
        ends = np.cumsum(sizes)
        at = ends[colour] - sizes[colour]
        order = np.r_[inner[:at], outer, inner[at:]]
        return order, list(zip((ends - sizes).tolist(), ends.tolist(), strict=True))


def _lapack(name: str) -> int:
    """Return the address of one of the LAPACK routines that SciPy offers to compiled code."""
    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    if not signature(capsule).endswith(b", int *)"):
        raise NotApplicableError("SciPy's LAPACK has 64-bit indices")
    return int(pointer(("PyCapsule_GetPointer", api))(capsule, signature(capsule)))
