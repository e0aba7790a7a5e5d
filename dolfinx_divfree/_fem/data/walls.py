"""What slip walls and Dirichlet conditions together leave of a Lagrange velocity.

Each node on a wall gets an orthonormal *frame*, whose axes are either free or held. Its
coordinates in that frame are its *slots*. The nodes inside a facet also move along the normal, all
by one amount, so that the facet's flux is exactly as given. On a flat wall with no flux, that is 0.
"""

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    accumulate,
    unrolled,
)
from dolfinx_divfree._fem.data.conditions import Conditions
from dolfinx_divfree._fem.data.slip_bc import WallFacets
from dolfinx_divfree._fem.data.wall_normals import FLAT, wall_normals
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._parallel.exchange import gather

_PARALLEL = 1e-8
"""The squared angle below which two directions that are held at a node count as one."""
_COVERED = 0.02
"""A facet is no wall if later conditions leave less of its normal free."""


class Walls:
    """Every rank holds all of the walls. Construction and the methods on local dofs are collective.

    Attributes:
        ids: The global dofs on the walls, ascending. The matrices are on these.
        is_curved: Whether some facets stand for a curve, and so share their normals.
        on_wall: Which local dofs are among them.
        is_free: Which of their slots are free.
        frames: From the slots to the dofs, node by node.
        forward: The same, with the moves that cancel the flux of the free slots.
        backward: Its inverse.
    """

    def __init__(self, dofs: Dofs, conditions: Conditions, ignored: BoolArray | None) -> None:
        """Take conditions of which some slip, and the local dofs that are held at zero."""
        self._numbering, self._slips, dim = dofs.numbering, conditions.slips, dofs.complex.dim
        parts = [bc.facets() for bc in self._slips.values()]
        facets = WallFacets.join(parts)
        turns = np.repeat(list(self._slips), [part.ids.size for part in parts])
        last = conditions.last if ignored is None else np.where(ignored, 2**30, conditions.last)

        self._take_nodes(facets, dim)
        inside = self._nodes[np.arange(turns.size), facets.inside.argmax(axis=1)]
        left = facets.areas * (self._gathered(last).reshape(-1, dim)[inside] < turns[:, None])
        kept = np.linalg.norm(left, axis=1) > _COVERED * np.linalg.norm(facets.areas, axis=1)
        kept &= np.isin(np.arange(kept.size), kept.size - 1 - np.unique(facets.ids[::-1], True)[1])
        self._kept, facets, turns = kept, facets.where(kept), turns[kept]
        self._take_nodes(facets, dim)

        last, turn = self._gathered(last).reshape(-1, dim), np.zeros(self.ids.size // dim, int)
        np.maximum.at(turn, self._nodes, turns[:, None])
        self._later, self._earlier = last > turn[:, None], (last >= 0) & (last < turn[:, None])
        self._normals = wall_normals(facets) if turns.size else np.empty((*self._nodes.shape, dim))
        own = facets.areas / np.linalg.norm(facets.areas, axis=1, keepdims=True)
        self.is_curved = bool(np.abs(self._normals - own[:, None]).max(initial=0) > FLAT)
        self._find_frames(facets)

    def values(self, given: Array) -> ScalarArray:
        """Return local dofs that meet all conditions, given those of the Dirichlet ones."""
        parts = zip(*(bc.values() for bc in self._slips.values()), strict=True)
        data, outflows = (np.concatenate(each)[self._kept] for each in parts)
        fixed = self._gathered(given).reshape(self._later.shape)
        # The last condition holds, and the others as far as it leaves room.
        u = fixed * self._later
        lack = ((data[..., :-1] - u[self._nodes]) * self._normals).sum(axis=2) + data[..., -1]
        u = u + _times(self._to_wall, self._mean(lack[..., None] * self._normals))
        u = (u + _times(self._to_earlier, (fixed - u) * self._earlier)).ravel()
        return self._written(given, u + self._pivots @ (outflows - self._fluxes @ u))

    def apply(self, matrix: sparse.sparray, values: Array) -> Array:
        """Return local values, with a matrix applied to those on the walls."""
        return self._written(values, matrix @ self._gathered(values))

    def on_space(self, matrix: sparse.sparray) -> sparse.csr_array:
        """Return the owned rows of a matrix, made the identity off the walls. Not collective."""
        layout, entries = self._numbering.layout, matrix.tocoo()
        mine, off = layout.owns(self.ids[entries.row]), layout.owned[~self.on_wall[: layout.size]]
        rows, columns = (np.r_[self.ids[each[mine]], off] for each in (entries.row, entries.col))
        values = np.r_[entries.data[mine], np.ones(off.size)]
        return sparse.csr_array(
            (values, (rows - layout.start, columns)), (layout.size, layout.total)
        )

    def slots(self, free: BoolArray) -> BoolArray:
        """Return which local dofs are free, with the slots in place of those on the walls."""
        return self._written(free, self.is_free)

    def places(self, ids: IntArray) -> IntArray:
        """Return where global dofs stand among :attr:`ids`; -1 if they are on no wall."""
        places = np.searchsorted(self.ids, ids)
        return np.where(np.append(self.ids, -1)[places] == ids, places, -1)

    def _take_nodes(self, facets: WallFacets, dim: int) -> None:
        nodes, places = np.unique(facets.nodes, return_inverse=True)
        self._nodes: IntArray = places.reshape(facets.nodes.shape)
        self.ids = unrolled(nodes, dim)
        self._local = self.places(self._numbering.ids)
        self.on_wall: BoolArray = self._local >= 0
        layout = self._numbering.layout
        self._owned = self.ids[layout.owns(self.ids)] - layout.start

    def _find_frames(self, facets: WallFacets) -> None:
        dim, normals, nodes = facets.areas.shape[1], self._normals, self._nodes
        freedom: FloatArray = np.eye(dim) * ~self._later[:, None]
        self._to_wall, freedom = _solved(
            self._mean(normals[..., None] * normals[..., None, :]), freedom
        )
        self._to_earlier, freedom = _solved(np.eye(dim) * self._earlier[:, None], freedom)
        sizes, frames = np.linalg.eigh(freedom)
        self.is_free: BoolArray = sizes.ravel() > 0.5
        size, shape = self.ids.size, (len(nodes), self.ids.size)
        arrays = frames, np.arange(len(frames)), np.arange(len(frames) + 1)
        self.frames = sparse.bsr_array(arrays, shape=(size, size)).tocsr()

        places = np.indices(normals.shape)[0].ravel(), unrolled(nodes, dim).ravel()
        weights = facets.weights[..., None] * facets.areas[:, None]
        moves = _times(self._to_wall[nodes], normals) * facets.inside[..., None]
        moves -= _times(self._to_earlier[nodes], moves * self._earlier[nodes])
        moves /= (moves * weights).sum(axis=(1, 2), keepdims=True)
        self._fluxes = sparse.csr_array((weights.ravel(), places), shape)
        self._pivots = sparse.csr_array((moves.ravel(), places[::-1]), shape[::-1])
        self._pivots.eliminate_zeros()
        cancel = self._pivots @ self._fluxes @ self.frames @ sparse.diags_array(1.0 * self.is_free)
        self.forward: sparse.csr_array = self.frames - cancel
        self.backward: sparse.csr_array = self.frames.T @ (self.frames + cancel) @ self.frames.T

    def _mean(self, values: Array) -> Array:
        """Return for each node the mean of what its facets give it."""
        nodes, values = self._nodes.ravel(), values.reshape(-1, *values.shape[2:])
        sums = accumulate(
            np.zeros((len(self._later), *values.shape[1:]), values.dtype), nodes, values
        )
        return (sums.T / np.bincount(nodes, minlength=len(sums))).T

    def _gathered(self, values: Array) -> Array:
        return gather(self._numbering.layout.comm, values[self._owned])

    def _written(self, values: Array, on_walls: Array) -> Array:
        values = values.copy()
        values[self.on_wall] = on_walls[self._local[self.on_wall]]
        return values


def _solved(squares: FloatArray, freedom: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the pseudo-inverse of each matrix on a projector's range, and what it leaves free."""
    sizes, axes = np.linalg.eigh(freedom @ squares @ freedom)
    held = axes * (sizes > _PARALLEL)[:, None]
    inverses = held / np.maximum(sizes, _PARALLEL)[:, None] @ held.transpose(0, 2, 1)
    return inverses, freedom - held @ held.transpose(0, 2, 1)


def _times(matrices: FloatArray, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
