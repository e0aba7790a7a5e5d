"""What users of scans write, in SciPy with PyAMG: two-point volumes, and the staggered scheme.

Each drives a flow along the first axis, with walls on the other sides.
"""

import numpy as np
import pyamg
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, gmres

CYCLES = {"classical": pyamg.ruge_stuben_solver, "aggregation": pyamg.smoothed_aggregation_solver}


def _numbered(mask: np.ndarray) -> np.ndarray:
    numbers = np.full(mask.shape, -1, dtype=np.int32)
    numbers[mask] = np.arange(np.count_nonzero(mask))
    return numbers


def _percolating(pores: np.ndarray) -> np.ndarray:
    labels = ndimage.label(pores)[0]
    return np.isin(labels, np.intersect1d(labels[0], labels[-1])) & pores


def _pairs(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    moved = np.moveaxis(values, axis, 0)
    return np.moveaxis(moved[:-1], 0, axis), np.moveaxis(moved[1:], 0, axis)


def _laplacian(numbers: np.ndarray, diagonal: np.ndarray | None = None) -> sparse.csr_matrix:
    """Return -1 between numbered neighbours, with a given diagonal or that of a graph."""
    pairs = [_pairs(numbers, axis) for axis in range(3)]
    links = np.hstack([[a[(a >= 0) & (b >= 0)], b[(a >= 0) & (b >= 0)]] for a, b in pairs])
    upper = sparse.csr_matrix((-np.ones(links.shape[1]), links), shape=(numbers.max() + 1,) * 2)
    diagonal = np.bincount(links.ravel()) if diagonal is None else diagonal
    return upper + upper.T + sparse.diags(1.0 * diagonal)


def _pressure_matrix(cells: np.ndarray) -> sparse.csr_matrix:
    ends = np.bincount(cells[[0, -1]][cells[[0, -1]] >= 0], minlength=cells.max() + 1)
    return _laplacian(cells) + sparse.diags(2.0 * ends)


def two_point(pores: np.ndarray, cycle: str) -> float:
    """Return the inverse of the formation factor."""
    cells = _numbered(_percolating(pores))
    matrix, inlet = _pressure_matrix(cells), cells[0][cells[0] >= 0]
    load = 2.0 * np.bincount(inlet, minlength=matrix.shape[0])
    p = CYCLES[cycle](matrix).solve(load, tol=1e-6, accel="cg")
    return float(2 * (1 - p[inlet]).sum() * len(pores) ** 2 / pores.size)


def staggered(pores: np.ndarray, cycle: str) -> float:
    """Return the permeability in square voxels."""
    kept = _percolating(pores)
    cells, blocks, columns, load = _numbered(kept), [], [], []
    # Beyond the open ends, the flow goes on as it is.
    padded = np.pad(np.pad(kept, ((1, 1), (0, 0), (0, 0)), "edge"), ((0, 0), (1, 1), (1, 1)))
    for axis in range(3):
        inner = tuple(slice(None) if n == axis else slice(1, -1) for n in range(3))
        faces = _numbered(np.logical_and(*_pairs(padded[inner], axis)))
        below, above = (each[kept] for each in _pairs(faces, axis))
        weights = np.full(kept.shape, 1.0)
        for across, step in ((n, s) for n in range(3) if n != axis for s in (-1, 1)):
            weights += 1 - 0.5 * np.roll(padded, step, across)[1:-1, 1:-1, 1:-1]
        if axis:
            weights[[0, -1]] -= 0.5
        size = faces.max() + 1
        diagonal = sum(np.bincount(f[f >= 0], weights[kept][f >= 0], size) for f in (below, above))
        block = _laplacian(faces, diagonal)
        if not axis:  # A face on an end has half a voxel, and half the coupling to its like.
            on_end = sparse.diags(1.0 * np.isin(np.arange(size), faces[[0, -1]]))
            block -= 0.5 * on_end @ (block - sparse.diags(diagonal)) @ on_end
        blocks.append(block)
        sides = [
            sparse.csr_matrix(
                (np.ones((f >= 0).sum()), (np.flatnonzero(f >= 0), f[f >= 0])), (f.size, size)
            )
            for f in (above, below)
        ]
        columns.append(sides[0] - sides[1])
        load.append(1.0 * np.isin(np.arange(size), faces[0] if not axis else []))
    A, B, f = sparse.block_diag(blocks, "csr"), sparse.hstack(columns, "csr"), np.concatenate(load)
    viscous, darcy = (
        CYCLES[cycle](each).aspreconditioner() for each in (A, _pressure_matrix(cells))
    )
    gradient, shape = B.T.tocsr(), (sum(B.shape),) * 2

    def system(x: np.ndarray) -> np.ndarray:
        return np.r_[A @ x[: f.size] - gradient @ x[f.size :], B @ x[: f.size]]

    def triangle(r: np.ndarray) -> np.ndarray:
        p = r[f.size :] + 0.6 * (darcy @ r[f.size :])
        return np.r_[viscous @ (r[: f.size] + gradient @ p), p]

    b = np.pad(f, (0, B.shape[0]))
    x, failed = gmres(
        LinearOperator(shape, lambda y: system(triangle(y)), dtype=float), b, rtol=1e-6, restart=60
    )
    assert not failed
    return float(f @ triangle(x)[: f.size] * len(pores) ** 2 / pores.size)
