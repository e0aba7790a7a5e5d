"""A blocked bilinear form, reduced block by block."""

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
from dolfinx_divfree._solvers.blocks.foreign import refuse_foreign_pressure
from dolfinx_divfree._solvers.reduction import ReducedSystem, Span, reduced_system
from dolfinx_divfree._spaces.constraints.interface import Constraint


def system_of(a: Blocks, constraint: Constraint) -> ReducedSystem:
    """Return the system of a form under any constraint. Collective."""
    first, *others = constraint.fields
    if not others and isinstance(first.space, Dofs):
        return reduced_system(a[0, 0], Span(first.space, first.basis().matrix, first.ignored))
    return BlockSystem(a, constraint)


class BlockSystem(ReducedSystem):
    """Block ``(i, j)`` of the matrix is ``Z_i^H A_ij Z_j``, with any terms of the constraint's."""

    def __init__(self, a: Blocks, constraint: Constraint) -> None:
        self._constraint, self._stack, fields = constraint, constraint.stack, constraint.fields
        self._numberings = [each.numbering for each in fields]
        self._bases = [each.basis().matrix for each in fields]
        layouts = [Layout.of(self._stack.comm, Z.getLocalSize()[1]) for Z in self._bases]
        self._columns = Stack([Numbering(each, each.owned[:0]) for each in layouts])
        self._systems: dict[int, ReducedSystem] = {}
        self._couplings: dict[tuple[int, int], Coupling] = {}
        for (i, j), form in a.items():
            test, trial, ignored = fields[i].space, fields[j].space, fields[i].ignored
            assert test and trial
            if i == j and isinstance(test, Dofs):
                self._systems[i] = reduced_system(form, Span(test, self._bases[i], ignored))
            else:
                self._couplings[i, j] = Coupling(
                    form, [test, trial], [ignored, fields[j].ignored], "the bilinear form a"
                )
        self._norms = np.array([Z.norm(PETSc.NormType.NORM_1) or 1.0 for Z in self._bases])
        self._transposes = [Z.copy().transpose() for Z in self._bases]
        self._products: dict[tuple[int, int], tuple[PETSc.Mat | None, PETSc.Mat | None]] = {}
        self._reduced: dict[tuple[int, int], sparse.csr_array] = {}
        self._follow()
        self._gather()
        refuse_foreign_pressure(constraint, {k: c.matrix for k, c in self._couplings.items()})

    def update(self) -> None:
        """Take the current data of each block."""
        for system in self._systems.values():
            system.update()
        with PETSc.Log.Event("DivFreeAssemble"):
            for key, coupling in self._couplings.items():
                if coupling.update():
                    self._reduced.pop(key, None)
        self._follow()

    def reduce(self) -> None:
        """Reduce each block."""
        for system in self._systems.values():
            system.reduce()
        self._gather()

    def apply(self, u: Array) -> ScalarArray:
        """Return ``A u`` on the local dofs."""
        parts = self._stack.split(u)
        images = [np.zeros(part.size, dtype=SCALAR) for part in parts]
        for i, system in self._systems.items():
            images[i] += system.apply(parts[i])
        for (i, j), coupling in self._couplings.items():
            images[i] += self._numberings[i].extend(multiply(coupling.matrix, parts[j]))
        return self._stack.join(images) + (self._own.apply(u) if self._own else 0)

    def restrict(self, b: Array) -> ScalarArray:
        """Return the owned part of ``Z^H b``."""
        parts = zip(self._transposes, self._stack.owned, strict=True)
        return np.concatenate([multiply(matrix, b[owned]) for matrix, owned in parts])

    def expand(self, c: Array) -> ScalarArray:
        """Return the local dofs of ``Z c``."""
        parts = zip(self._bases, self._columns.owned, strict=True)
        return self._stack.numbering.extend(np.concatenate([multiply(Z, c[n]) for Z, n in parts]))

    def gains(self) -> FloatArray:
        """Return the size of the terms in block ``i`` of ``A u``, for dofs of size 1 in ``j``."""
        gains, fields = np.diag(self._stack.largest(self.diagonal)), self._constraint.fields
        matrices = {key: each.matrix for key, each in self._couplings.items()}
        for (i, j), matrix in (matrices | (self._own.matrices if self._own else {})).items():
            if not (i == j and fields[i].is_border):
                gains[i, j] = matrix.norm(PETSc.NormType.NORM_INFINITY)
        return gains

    def unreduced_sizes(self, b: Array) -> FloatArray:
        """Return for each block the least size of a load that could restrict to ``b``."""
        return self._columns.largest(b) / self._norms

    def moved_by(self, b: Array) -> BoolArray:
        """Return the blocks with a load, and those whose equations hold a block that moves.

        The others have a regular system of their own with no load, so they are zero. A
        factorisation would leave round-off there, with nothing to judge it against.
        """
        moved = self._columns.largest(b) > 0
        for _ in moved:
            moved = moved | (self._coupled @ moved)
        return moved

    def keep(self, c: Array, blocks: BoolArray) -> Array:
        """Return reduced values with zeros but in the marked blocks. Not collective."""
        return c * self._columns.spread(blocks)

    def scaling(self) -> tuple[FloatArray, FloatArray]:
        """Return factors that make the matrix the same whatever the units of its blocks are.

        They bring the diagonal to 1, and each coupling as near to that as its mirror image allows.
        A block with a small diagonal, such as a multiplier's, is judged by its Schur complement.
        """
        columns, count = self._columns, len(self._columns)
        gains = columns.gains(lambda c: columns.largest(multiply(self.matrix, c)))
        schur, self._coupled = np.zeros(count), gains > 0
        for n in np.argsort(gains.diagonal() == 0, kind="stable"):
            known = (gains.diagonal() > 0) & ((np.arange(count) < n) | (gains[n, n] == 0))
            loops = (gains[n] * gains[:, n])[known] / gains.diagonal()[known]
            if loops.max(initial=0) > gains[n, n]:
                schur[n] = gains[n, n] = loops.max()
        sizes = np.where(gains.diagonal() > 0, gains.diagonal(), 1)
        least = columns.spread(np.maximum(schur, 1e-20 * sizes))
        diagonal = np.abs(self.matrix.getDiagonal().array)
        scale = np.maximum(np.where(diagonal > 0, diagonal, columns.spread(sizes)), least) ** -0.5

        rows, others = np.nonzero(gains)
        logs = np.log(gains[rows, others] / np.sqrt(sizes[rows] * sizes[others]))
        tilts = np.linalg.lstsq(np.eye(count)[others] - np.eye(count)[rows], logs)[0]
        tilts = np.exp(columns.spread(tilts))
        return scale * tilts, scale / tilts

    def _follow(self) -> None:
        self.diagonal = np.zeros(self._stack.numbering.layout.size)
        for n, owned in enumerate(self._stack.owned):
            if n in self._systems:
                self.diagonal[owned] = self._systems[n].diagonal
            elif (n, n) in self._couplings:
                self.diagonal[owned] = np.abs(self._couplings[n, n].matrix.getDiagonal().array)
        self._own = self._constraint.own_terms(self.diagonal)

    def _gather(self) -> None:
        with PETSc.Log.Event("DivFreeReduce"):
            blocks = {(n, n): stored_rows(system.matrix) for n, system in self._systems.items()}
            for key, coupling in self._couplings.items():
                if key not in self._reduced:
                    self._reduced[key] = stored_rows(self._product(key, coupling.matrix))
                blocks[key] = self._reduced[key]
            for key, matrix in self._own.matrices.items() if self._own else ():
                self._products.pop(key, None)
                blocks[key] = stored_rows(self._product(key, matrix))
            values = np.concatenate([each.data for each in blocks.values()])
            if "matrix" not in vars(self):
                layout, places = self._columns.numbering.layout, self._columns.pattern(blocks)
                self.matrix, self._places = matrix_from_rows(layout, layout, places), places.data
                self._pattern = self.matrix.getValuesCSR()[:2]
            self.matrix.setValuesCSR(*self._pattern, values[self._places])
            self.matrix.assemble()

    def _product(self, key: tuple[int, int], matrix: PETSc.Mat) -> PETSc.Mat:
        """Return ``Z_i^H A_ij Z_j``, in the pattern that it had last time."""
        right, whole = self._products.get(key, (None, None))
        right = matrix.matMult(self._bases[key[1]], right)
        self._products[key] = right, self._transposes[key[0]].matMult(right, whole)
        return self._products[key][1]
