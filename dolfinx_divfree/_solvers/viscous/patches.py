"""The velocity's smoother: Gauss-Seidel on overlapping patches, or multiplicative Schwarz.

The unknowns come in *nodes*, each a group of ``width`` of them, such as a velocity's components. A
patch holds the nodes round one vertex, or round a few. For ``A x = b``, a sweep starts from
``x = 0``, and for each patch in turn makes the step

    x += R^T (R A R^T)^-1 R (b - A x),

where ``R`` picks the patch's unknowns. Such patches contain divergence-free fields, so the sweep
still smooths when ``A`` has a large penalty on the divergence. See Arnold, Falk and Winther,
"Multigrid in H(div) and H(curl)".

Each patch's matrix is factored by LAPACK, and stored mostly in single precision. ``blocks.c`` has
the loops, and describes that storage.
"""

import ctypes
from typing import NamedTuple

from mpi4py import MPI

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
from dolfinx_divfree._parallel.colours import colour_of_rank, ranks_that_share
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._parallel.numbering import GhostedNumbering
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix

_SINGLE = np.complex64 if IS_COMPLEX else np.float32
_LANES = 8
"""As in ``blocks.c``: each triangular factor is cut into panels of so many rows."""


class _Factors(NamedTuple):
    """What a sweep reads of the matrix, in the order in which the kernels take it.

    Attributes:
        outer_columns: The local column of each block that couples a patch to a node outside it.
        outer_blocks: Those blocks.
        is_cholesky: Whether the factors are Cholesky's, and not LU's.
        panel_starts: Where each patch begins in ``panels``.
        panels: The factors, without their diagonal tiles of ``_LANES x _LANES`` entries.
        tile_starts: Where each patch begins in ``inverse_tiles``.
        inverse_tiles: The inverses of those tiles.
        pivots: The row exchanges of LU.
    """

    outer_columns: IntArray
    outer_blocks: Array
    is_cholesky: bool
    panel_starts: IntArray
    panels: Array
    tile_starts: IntArray
    inverse_tiles: ScalarArray
    pivots: IntArray


class _Stage:
    """Some patches that a rank solves between two exchanges, which carry only what they change.

    Construction and :meth:`share` are collective.

    Attributes:
        first: The first of the patches.
        last: The one after the last.
        written: The local indices of the ghosts in them.
    """

    def __init__(
        self, nodes: GhostedNumbering, patches: sparse.csr_array, first: int, last: int
    ) -> None:
        """Take the local nodes of all this rank's patches, by row."""
        self.first = first
        self.last = last
        layout = nodes.layout
        members = patches.indices[patches.indptr[first] : patches.indptr[last]]
        self.written = np.unique(members[members >= layout.size])
        self._changed = layout.size + np.flatnonzero(nodes.mark(members)[layout.size :])
        self._to_owners = Halo(layout, nodes.ghost_ids[self.written - layout.size])
        self._from_owners = Halo(layout, nodes.ghost_ids[self._changed - layout.size])

    def share(self, by_node: Array, before: Array) -> None:
        """Bring all copies of the nodes up to date, given what the ``written`` ones held before."""
        # In one stage, at most one rank changes any node.
        self._to_owners.push(by_node[self.written] - before, by_node)
        by_node[self._changed] = self._from_owners.pull(by_node)


class PatchSmoother:
    """One sweep over the patches. Construction and every method are collective.

    A sweep runs in *stages*, with an exchange after each. Ranks whose patches overlap solve those
    in different stages, and their other patches meanwhile. So a sweep on many ranks is still
    multiplicative, and only its order differs.
    """

    def __init__(self, matrix: BlockMatrix, patches: sparse.csr_array) -> None:
        """Order the patches. The matrix's values are read by :meth:`factor`.

        Args:
            matrix: ``A``. It must hold the whole row of each node in this rank's patches.
            patches: Each row lists the global nodes of one of those patches, or is empty.
        """
        self._matrix = matrix
        nodes = matrix.nodes
        patches = patches[np.flatnonzero(np.diff(patches.indptr))]
        num_patches = patches.shape[0]
        patches = sparse.csr_array(
            (patches.data, matrix.local_indices(patches.indices), patches.indptr),
            shape=(num_patches, nodes.size),
        )

        # For each local node, count the other ranks that have it in a patch.
        used_here = np.zeros(nodes.size, dtype=np.int32)
        used_here[patches.indices] = 1
        other_users = nodes.extend(nodes.reduce(used_here.copy())) - used_here
        order, spans = _schedule(nodes, patches, (used_here > 0) & (other_users > 0))
        patches = patches[order]
        self._stages = [_Stage(nodes, patches, first, last) for first, last in spans]
        self._patch_starts = patches.indptr.astype(np.int32)
        self._members = patches.indices.astype(np.int32)
        self._sizes = matrix.width * np.diff(patches.indptr).astype(np.int64)
        self._largest_size = int(self._sizes.max(initial=0))

        # A node is zero until its first patch is solved, so earlier patches skip their couplings to
        # it. Another rank may solve one at any time.
        patch_of_member = np.arange(num_patches, dtype=np.int32).repeat(np.diff(patches.indptr))
        self._first_patch = np.where(other_users > 0, -1, num_patches).astype(np.int32)
        np.minimum.at(self._first_patch, patches.indices, patch_of_member)
        self._outer_starts = np.empty(patches.nnz + 1, dtype=np.int64)
        matrix.library.count_outer(
            matrix.arrays.starts,
            matrix.arrays.columns,
            num_patches,
            self._patch_starts,
            self._members,
            self._first_patch,
            self._outer_starts,
            np.full(nodes.size, -1, np.int32),
        )
        self._factors: _Factors | None = None

    @property
    def entries(self) -> float:
        """How many matrix entries a sweep reads on this rank. It measures the cost."""
        return float(self._outer_starts[-1] * self._matrix.width**2 + (self._sizes**2).sum())

    def factor(self, scale: FloatArray, is_hermitian: bool) -> None:
        """Factor each patch, for the matrix's current values.

        Args:
            scale: About ``diag(A)^-1/2`` on the owned unknowns, and zero on the fixed ones. It
                brings the entries into the range of single precision.
            is_hermitian: Whether to try Cholesky's factorisation before LU.

        Raises:
            NotApplicableError: If a patch's matrix is singular.
        """
        self._scale = self._matrix.extend(scale)
        if is_hermitian and self._try_factorisation(is_cholesky=True):
            return
        if not self._try_factorisation(is_cholesky=False):
            raise NotApplicableError("the form is singular on the fields round some vertex")

    def sweep(self, b: Array) -> ScalarArray:
        """Return the result of one sweep from zero. It and ``b`` are on the local nodes."""
        assert self._factors is not None
        b = b * self._scale
        x = np.zeros_like(b)
        workspace = np.zeros(self._largest_size + _LANES, dtype=SCALAR)
        by_node = x.reshape(-1, self._matrix.width)
        for stage in self._stages:
            before = by_node[stage.written]
            self._matrix.library.relax(
                stage.first,
                stage.last,
                self._outer_starts,
                self._patch_starts,
                self._members,
                *self._factors,
                b,
                x,
                workspace,
            )
            stage.share(by_node, before)
        return np.asarray(x * self._scale)

    def _try_factorisation(self, is_cholesky: bool) -> bool:
        """Factor by Cholesky or by LU, and return whether all patches of all ranks allow that."""
        matrix = self._matrix
        self._factors = None  # Free the old ones before the new ones are allocated.
        self._factors = self._allocate(is_cholesky)
        precision = "z" if IS_COMPLEX else "d"
        routine = _lapack_address(precision + ("potrf" if is_cholesky else "getrf"))
        index_in_patch = np.full(matrix.nodes.size, -1, np.int32)
        dense = np.empty(self._largest_size**2, SCALAR)
        succeeded = matrix.library.factor(
            *matrix.arrays,
            self._scale,
            self._first_patch,
            self._sizes.size,
            self._patch_starts,
            self._members,
            *self._factors,
            routine,
            index_in_patch,
            dense,
        )
        return not anywhere(matrix.layout.comm, not succeeded)

    def _allocate(self, is_cholesky: bool) -> _Factors:
        """Return empty arrays for the factors, or raise if they would not fit into memory."""
        # A triangle of n panels has n tiles on its diagonal, and n (n - 1) / 2 beside it.
        num_panels = (self._sizes + _LANES - 1) // _LANES
        num_triangles = 1 if is_cholesky else 2
        tile_entries = num_triangles * _LANES**2
        panel_starts = np.r_[0, np.cumsum(tile_entries * (num_panels * (num_panels - 1) // 2))]
        tile_starts = np.r_[0, np.cumsum(tile_entries * num_panels)]
        num_outer = self._outer_starts[-1]
        outer_entries = num_outer * self._matrix.width**2

        # The diagonal tiles are in double precision, and so count twice.
        needed = (panel_starts[-1] + 2 * tile_starts[-1] + outer_entries) * np.dtype(
            _SINGLE
        ).itemsize
        advice = "Use more machines, or a lower degree."
        require_memory(self._matrix.layout.comm, needed, "The smoother", advice)
        return _Factors(
            outer_columns=np.empty(num_outer, dtype=np.int32),
            outer_blocks=np.empty(outer_entries, dtype=_SINGLE),
            is_cholesky=is_cholesky,
            panel_starts=panel_starts,
            panels=np.empty(panel_starts[-1], dtype=_SINGLE),
            tile_starts=tile_starts,
            inverse_tiles=np.empty(tile_starts[-1], dtype=SCALAR),
            pivots=np.empty(self._sizes.sum(), dtype=np.int32),
        )


def _schedule(
    nodes: GhostedNumbering, patches: sparse.csr_array, is_shared: BoolArray
) -> tuple[IntArray, list[tuple[int, int]]]:
    """Return an order of this rank's patches, and the range in it of each stage. Collective.

    There is a stage for each colour of the ranks. In the stage of its own colour, a rank solves the
    patches that overlap those of other ranks. Its other patches fill all stages about evenly.

    Args:
        nodes: The local numbering.
        patches: The local nodes of each patch, by row.
        is_shared: Which local nodes are in patches both of this rank and of another.
    """
    comm = nodes.layout.comm
    own_stage = colour_of_rank(comm, ranks_that_share(nodes.layout, nodes.ids[is_shared]))
    num_stages = allreduce(comm, own_stage, MPI.MAX) + 1
    num_patches = patches.shape[0]
    overlaps = patches @ is_shared.astype(float) > 0
    private = np.flatnonzero(~overlaps)
    overlapping = np.flatnonzero(overlaps)

    # The other stages take equal shares of the private patches, and the own stage takes the rest.
    other_stage_size = min(num_patches // num_stages, private.size // max(num_stages - 1, 1))
    sizes = np.full(num_stages, other_stage_size)
    sizes[own_stage] += num_patches - sizes.sum()
    ends = np.cumsum(sizes)
    starts = ends - sizes
    split = starts[own_stage]
    order = np.r_[private[:split], overlapping, private[split:]]
    return order, list(zip(starts.tolist(), ends.tolist(), strict=True))


def _lapack_address(name: str) -> int:
    """Return the address of one of the LAPACK routines that SciPy offers to compiled code.

    SciPy exports each in a capsule, whose name is the routine's C signature.
    """
    capsule = cython_lapack.__pyx_capi__[name]
    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))
    signature = get_name(capsule)
    if not signature.endswith(b", int *)"):
        raise NotApplicableError("SciPy's LAPACK has 64-bit indices")
    return int(get_pointer(capsule, signature))
