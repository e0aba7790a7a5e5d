"""The reduced matrix of a form on several unknowns: block ``(i, j)`` is ``Z_i^H A_ij Z_j``.

``Z_i`` is the basis of field ``i``. The blocks are joined in one AIJ matrix, in which each rank has
its rows of one block after the other. They have units of their own, so the matrix is equilibrated
before it is factored.
"""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import SCALAR, Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.forms import Blocks
from dolfinx_divfree._linalg.matrices import matrix_from_rows, multiply, stored_rows
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.stacks import Stack
from dolfinx_divfree._solvers.direct.reduction import Span, reduced_system
from dolfinx_divfree._solvers.direct.system import ReducedSystem
from dolfinx_divfree._solvers.field_block import coupling_of
from dolfinx_divfree._solvers.hidden_pressure import refuse_hidden_pressure
from dolfinx_divfree._spaces.constraints.interface import Constraint

type _Key = tuple[int, int]


def system_of(a: Blocks, constraint: Constraint) -> ReducedSystem:
    """Return the system of a form under any constraint. Collective."""
    first, *others = constraint.fields
    if not others and isinstance(first.space, Dofs):
        return reduced_system(a[0, 0], Span(first.space, first.basis().matrix, first.ignored))
    return BlockedSystem(a, constraint)


class BlockedSystem(ReducedSystem):
    """A subspace's own block is a system by itself. All others are assembled, or are a border's."""

    def __init__(self, a: Blocks, constraint: Constraint) -> None:
        fields = constraint.fields
        self._constraint = constraint
        self._stack = constraint.stack
        self._bases = [each.basis().matrix for each in fields]
        self._transposes = [Z.copy().transpose() for Z in self._bases]
        self._norms = np.array([Z.norm(PETSc.NormType.NORM_1) or 1.0 for Z in self._bases])
        layouts = [Layout.of(self._stack.comm, Z.getLocalSize()[1]) for Z in self._bases]
        self._reduced_stack = Stack([Numbering(each, each.owned[:0]) for each in layouts])

        self._systems: dict[int, ReducedSystem] = {}
        self._couplings: dict[_Key, Coupling] = {}
        for (i, j), form in a.items():
            space = fields[i].space
            if i == j and isinstance(space, Dofs):
                span = Span(space, self._bases[i], fields[i].ignored)
                self._systems[i] = reduced_system(form, span)
            else:
                self._couplings[i, j] = coupling_of(form, fields[i], fields[j])
        # PETSc's two products for each coupling, whose patterns it can use again.
        self._products: dict[_Key, tuple[PETSc.Mat | None, PETSc.Mat | None]] = {}
        self._reduced_couplings: dict[_Key, sparse.csr_array] = {}
        self._pattern: tuple[Array, Array] | None = None
        self._take_diagonal_and_borders()
        self._fill_matrix()
        matrices = {key: each.matrix for key, each in self._couplings.items()}
        refuse_hidden_pressure(constraint, matrices)

    def update(self) -> None:
        """Take the current data of each block."""
        for system in self._systems.values():
            system.update()
        with PETSc.Log.Event("DivFreeAssemble"):
            for key, coupling in self._couplings.items():
                if coupling.update():
                    self._reduced_couplings.pop(key, None)
        self._take_diagonal_and_borders()

    def reduce(self) -> None:
        """Reduce each block."""
        for system in self._systems.values():
            system.reduce()
        self._fill_matrix()

    def apply(self, u: Array, adjoint: bool = False) -> ScalarArray:
        """Return ``A u`` on the local dofs. For the ``adjoint``, the borders must be Hermitian."""
        fields = self._constraint.fields
        blocks = self._stack.split(u)
        images = [np.zeros(block.size, dtype=SCALAR) for block in blocks]
        for i, system in self._systems.items():
            images[i] += system.apply(blocks[i], adjoint)
        for key, coupling in self._couplings.items():
            i, j = reversed(key) if adjoint else key
            images[i] += fields[i].numbering.extend(multiply(coupling.matrix, blocks[j], adjoint))
        return self._stack.join(images) + self._constraint.border_terms(u)

    def restrict(self, b: Array) -> ScalarArray:
        """Return the reduced vector ``Z^H b``."""
        pairs = zip(self._transposes, self._stack.owned, strict=True)
        return np.concatenate([multiply(transpose, b[owned]) for transpose, owned in pairs])

    def expand(self, c: Array) -> ScalarArray:
        """Return the local dofs of ``Z c``."""
        pairs = zip(self._bases, self._reduced_stack.owned, strict=True)
        owned = np.concatenate([multiply(Z, c[columns]) for Z, columns in pairs])
        return self._stack.numbering.extend(owned)

    def gains(self, adjoint: bool = False) -> FloatArray:
        """Return the size of the terms in block ``i`` of ``A u``, for dofs of size 1 in ``j``."""
        gains = np.diag(self._stack.largest(self.diagonal))
        matrices = {key: each.matrix for key, each in self._couplings.items()}
        # A border's own block only keeps its idle multipliers at zero.
        matrices |= {(i, j): matrix for (i, j), matrix in self._borders.items() if i != j}
        for key, matrix in matrices.items():
            gains[key] = matrix.norm(PETSc.NormType.NORM_1 if adjoint else PETSc.NormType.INFINITY)
        return gains.T if adjoint else gains

    def unreduced_sizes(self, b: Array) -> FloatArray:
        """Return for each block the least size of a load that could restrict to ``b``."""
        return self._reduced_stack.largest(b) / self._norms

    def moved_by(self, b: Array, adjoint: bool = False) -> BoolArray:
        """Return the blocks with a load, and those whose equations hold a block that moves.

        The others have a regular system of their own with no load, so they are zero. A
        factorisation would leave round-off there, with nothing to judge it against.
        """
        moved = self._reduced_stack.largest(b) > 0
        is_coupled = self._is_coupled.T if adjoint else self._is_coupled
        for _ in range(moved.size):
            moved = moved | (is_coupled @ moved)
        return moved

    def only(self, c: Array, blocks: BoolArray) -> Array:
        """Return a reduced vector with zeros but in the marked blocks. Not collective."""
        return c * self._reduced_stack.spread(blocks)

    def scaling(self) -> tuple[FloatArray, FloatArray]:
        """Return factors that make the matrix the same whatever the units of its blocks are.

        They bring the diagonal to 1, and each coupling as near to that as its mirror image allows.
        A block with a small diagonal, such as a multiplier's, is judged by its Schur complement.
        """
        stack = self._reduced_stack
        gains = stack.gains(lambda c: stack.largest(multiply(self.matrix, c)))
        self._is_coupled = gains > 0
        schur = _put_schur_complements(gains)
        sizes = np.where(gains.diagonal() > 0, gains.diagonal(), 1)

        diagonal = np.abs(self.matrix.getDiagonal().array)
        diagonal = np.where(diagonal > 0, diagonal, stack.spread(sizes))
        least = stack.spread(np.maximum(schur, 1e-20 * sizes))
        symmetric = np.maximum(diagonal, least) ** -0.5

        # A similarity by one factor for each block balances the couplings, as least squares can.
        rows, columns = np.nonzero(gains)
        logarithms = np.log(gains[rows, columns] / np.sqrt(sizes[rows] * sizes[columns]))
        identity = np.eye(len(stack))
        exponents = np.linalg.lstsq(identity[columns] - identity[rows], logarithms)[0]
        similarity = np.exp(stack.spread(exponents))
        return symmetric * similarity, symmetric / similarity

    def _take_diagonal_and_borders(self) -> None:
        self.diagonal = np.zeros(self._stack.numbering.layout.size)
        for n, owned in enumerate(self._stack.owned):
            if n in self._systems:
                self.diagonal[owned] = self._systems[n].diagonal
            elif (n, n) in self._couplings:
                self.diagonal[owned] = np.abs(self._couplings[n, n].matrix.getDiagonal().array)
        self._borders = self._constraint.border_matrices()

    def _fill_matrix(self) -> None:
        with PETSc.Log.Event("DivFreeReduce"):
            blocks = {(n, n): stored_rows(system.matrix) for n, system in self._systems.items()}
            for key, coupling in self._couplings.items():
                if key not in self._reduced_couplings:
                    self._reduced_couplings[key] = self._reduced(key, coupling.matrix)
                blocks[key] = self._reduced_couplings[key]
            for key, matrix in self._borders.items():
                self._products.pop(key, None)  # A border's matrices are new objects each time.
                blocks[key] = self._reduced(key, matrix)
            if self._pattern is None:
                layout = self._reduced_stack.numbering.layout
                places = self._reduced_stack.pattern(blocks)
                self.matrix = matrix_from_rows(layout, layout, places)
                self._places = places.data
                self._pattern = self.matrix.getValuesCSR()[:2]
            values = np.concatenate([each.data for each in blocks.values()])
            self.matrix.setValuesCSR(*self._pattern, values[self._places])
            self.matrix.assemble()

    def _reduced(self, key: _Key, matrix: PETSc.Mat) -> sparse.csr_array:
        """Return the owned rows of ``Z_i^H A_ij Z_j``, in the pattern that it had last time."""
        i, j = key
        half, whole = self._products.get(key, (None, None))
        half = matrix.matMult(self._bases[j], half)
        whole = self._transposes[i].matMult(half, whole)
        self._products[key] = half, whole
        return stored_rows(whole)


def _put_schur_complements(gains: FloatArray) -> FloatArray:
    """Raise each diagonal entry of the blocks' sizes to that of its Schur complement, in place.

    That is the largest ``g_ni g_in / g_ii`` over the blocks ``i`` that are eliminated before ``n``.
    Those with no diagonal go last. Return the entries that were raised, and zeros for the others.
    """
    count = len(gains)
    schur = np.zeros(count)
    for n in np.argsort(gains.diagonal() == 0, kind="stable"):
        is_earlier = (np.arange(count) < n) | (gains[n, n] == 0)
        eliminated = is_earlier & (gains.diagonal() > 0)
        terms = (gains[n] * gains[:, n])[eliminated] / gains.diagonal()[eliminated]
        if terms.max(initial=0) > gains[n, n]:
            schur[n] = gains[n, n] = terms.max()
    return schur
