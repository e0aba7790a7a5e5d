"""The auxiliary-space cycle for a curl-curl matrix with a mass in some cells.

After Hiptmair and Xu, "Nodal auxiliary space preconditioning in H(curl) and H(div) spaces": a field
is the sum of a rough part, a gradient, and a continuous vector field. Gauss-Seidel takes the first,
and scalar multigrid each of the others. Where there is no mass a gradient costs nothing, and so
needs no correction. Above degree 1, the vector fields act through the lowest-order edge elements.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray, by_row
from dolfinx_divfree._linalg.multigrid.cycle import Additive, Correction, Level, Solver, multigrid
from dolfinx_divfree._linalg.multigrid.smoother import Smoother
from dolfinx_divfree._linalg.multigrid.symmetric import SymmetricMatrix
from dolfinx_divfree._linalg.multigrid.transfer import Interpolation
from dolfinx_divfree._linalg.sparse import Rows
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._solvers.maxwell.edges import EdgeBlocks
from dolfinx_divfree._solvers.maxwell.flat_cells import flattest, on_cells
from dolfinx_divfree._solvers.maxwell.sharpened import Sharpened

_NOISE, _SHIFT = 1e-15, 1e-9
"""What is added to the matrix of the curl-free fields, and to that of the vector fields, over what
the diagonal gives them. The first is the curls' round-off; the second may be singular."""
_FLAT_SHIFT = 1e-6
"""The share of the diagonal that is added on the flat cells, whose gradients may have no energy.
Its inverse magnifies the round-off in a residual."""


class _Sum:
    """Corrections that all act on the same residual."""

    def __init__(self, parts: list[Additive]) -> None:
        self._parts, self.entries = parts, sum(each.entries for each in parts)

    def add(self, residual: Array, x: Array) -> None:
        for each in self._parts:
            each.add(residual, x)


class Loops:
    """The exact correction on the few curl-free fields that are no gradients. Collective."""

    def __init__(self, matrix: SymmetricMatrix, fields: Array, gradients: Correction) -> None:
        """Take the loops' fields by row, and rid them of their gradient parts.

        A loop that can pass by the conductors is then left with no energy, and is dropped. It shows
        as a combination whose energy keeps falling.
        """
        comm = self._comm = matrix.layout.comm
        noise = 100 * _NOISE * np.diag(comm.allreduce(np.abs(fields) ** 2 @ matrix.scales))
        gram = comm.allreduce(fields.conj() @ by_row(matrix.times)(fields).T)
        for _ in range(8):
            for field in itertools.chain(*[fields] * 4):
                gradients.add(-matrix.times(field), field)
            before, gram = gram, comm.allreduce(fields.conj() @ by_row(matrix.times)(fields).T)
            shares, vectors = comm.bcast(linalg.eigh(gram, before + noise))
            is_noise = noise.diagonal() @ np.abs(vectors) ** 2 > 0.9
            if ((shares > 0.5) | is_noise).all():
                break
        self._fields = (vectors[:, shares > 0.3] / shares[shares > 0.3] ** 0.5).T @ fields
        self.entries = 2.0 * self._fields.size

    def add(self, residual: Array, x: Array) -> None:
        """Add their solution for a residual to ``x``."""
        x += self._comm.allreduce(self._fields.conj() @ residual) @ self._fields


class CurlCycle:
    """A Hermitian, positive approximation of the inverse of ``P``. All is collective.

    Attributes:
        curl_free: The part that corrects the curl-free fields on which ``P`` does not vanish.
        entries: The cost of a cycle on this rank.
    """

    def __init__(
        self,
        blocks: EdgeBlocks,
        matrix: SymmetricMatrix,
        conducts: BoolArray,
        loops: Callable[[], Array],
        is_sharp: bool = False,
    ) -> None:
        """Build the levels.

        Args:
            blocks: The unknowns.
            matrix: ``P``.
            conducts: Which owned cells have a mass.
            loops: Gives the curl-free fields that are no gradients, by row on the local dofs.
            is_sharp: Whether :attr:`curl_free` must be accurate to a small factor.
        """
        parts, flat = list[Additive](), flattest(blocks.dofs.complex)
        if anywhere(blocks.layout.comm, conducts.any()):
            parts.append(gradients := _gradients(blocks, matrix, conducts, flat))
            if len(fields := loops()):
                parts.append(Loops(matrix, fields.take(blocks.order, axis=1), gradients))
        self.curl_free: Additive = Sharpened(matrix, _Sum(parts)) if is_sharp else _Sum(parts)

        def vectors(matrix: SymmetricMatrix) -> list[Additive]:
            return [_vector_correction(matrix, each) for each in blocks.from_linears(matrix)]

        def lowest(rows: Rows) -> Solver:
            matrix = SymmetricMatrix.of_rows(rows)
            return Level(Smoother(matrix), _Sum(vectors(matrix)))

        others = (
            vectors(matrix)
            if matrix.width == 1
            else [
                Correction(
                    matrix, edges := blocks.from_lowest(matrix), edges.galerkin(matrix), lowest
                )
            ]
        )
        others += on_cells(blocks, matrix, flat, _FLAT_SHIFT)
        # A cell's or a face's block may hold a gradient.
        self._level = Level(
            Smoother(matrix, shift=1e-4 * (matrix.width > 1)), _Sum([self.curl_free, *others])
        )
        self.entries = self._level.entries

    def __call__(self, b: Array) -> ScalarArray:
        """Return one cycle's solution."""
        self._level.apply(np.ascontiguousarray(b, SCALAR), x := np.empty(b.size, dtype=SCALAR))
        return x


def _gradients(
    blocks: EdgeBlocks, matrix: SymmetricMatrix, conducts: BoolArray, flat: BoolArray
) -> Correction:
    nodes, vertices = blocks.potentials(conducts)

    def through_vertices(rows: Rows) -> Solver:
        matrix = SymmetricMatrix.of_rows(rows)
        linear = blocks.from_vertices(matrix, nodes, vertices)
        coarse = Correction(matrix, linear, linear.galerkin(matrix))
        return Level(
            Smoother(matrix), _Sum([coarse, *on_cells(nodes, matrix, flat & conducts, 1e-13)])
        )

    gradient = blocks.from_potentials(matrix, nodes)
    rows, springs = gradient.galerkin(matrix), _NOISE * gradient.squares(matrix.scales)
    roots = blocks.floating(nodes, conducts)
    springs[roots] += rows.matrix.diagonal().real[roots]
    solver = multigrid if nodes is vertices else through_vertices
    return Correction(matrix, gradient, _plus(rows, springs), solver)


def _vector_correction(matrix: SymmetricMatrix, interpolation: Interpolation) -> Correction:
    shifts = _SHIFT * interpolation.squares(matrix.scales)
    return Correction(
        matrix, interpolation, _plus(interpolation.galerkin(matrix), shifts), multigrid
    )


def _plus(rows: Rows, diagonal: FloatArray) -> Rows:
    shape = rows.matrix.shape
    return Rows(rows.columns, rows.matrix + sparse.diags_array(diagonal, shape=shape, format="csr"))
