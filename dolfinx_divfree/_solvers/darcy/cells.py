"""Each cell's own problem: its flow for given forces and a given divergence."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    ScalarArray,
    chunks,
)
from dolfinx_divfree._errors import NotApplicableError, require_finite
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.hooks.tensors import CellSource
from dolfinx_divfree._linalg.matrices import sign_of
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.memory import require_memory

_NOT_DEFINITE, _NOT_FINITE = 1, 2


class CellProblems:
    """A form's matrix on each owned cell, inverted on that cell's divergence-free fields.

    A *broken* field holds each owned cell's dofs in the reference frame. Construction,
    :meth:`update` and :meth:`norms` are collective.

    Attributes:
        resistances: The energy of a unit lowest-order flux through each facet of each cell.
        conductances: The lowest-order flux through each, for a unit pressure on it alone.
        springs: Marks a cell in each piece whose pressure is free by a constant.
        capacities: What each cell takes in for a unit pressure on all its facets.
        sign: The factor of modulus 1 on the form that makes these matrices positive.
    """

    capacities: FloatArray | float = 0.0
    sign = 1.0

    def __init__(self, dofs: FluxDofs, active: BoolArray, closed_roots: BoolArray) -> None:
        """Take the active owned cells, and one in each closed piece."""
        self.springs = closed_roots
        self._dofs, self._active, reference = dofs, active, dofs.reference
        sides, width = reference.facet_dofs.shape
        size, fields = dofs.element.dim, reference.solenoidal.shape[1]
        needed = (active.size + 32) * (size**2 + fields**2) / 2 * np.dtype(SCALAR).itemsize
        cure = "Lower the degree, or use fewer cells."
        require_memory(dofs.complex.comm, needed, "Keeping each cell's matrix", cure)
        self._library = load(dofs.complex.comm, "cells", N=size, K=fields, F=sides, W=width)
        basis = sparse.csc_array(np.hstack([reference.solenoidal, reference.lowest]))
        self._basis = basis.indptr.astype(np.int32), basis.indices.astype(np.int32), basis.data
        self._matrices = np.empty((active.size, size * (size + 1) // 2), dtype=SCALAR)
        self._inverses = np.empty((active.size, fields * (fields + 1) // 2), dtype=SCALAR)
        self._room = np.empty(8 * size * (size + fields + sides), dtype=SCALAR)
        self.resistances, self.conductances = np.empty((2, active.size, sides))
        # A reflected facet's modes change sign, and so does its outward direction.
        signs = 1 - 2 * (np.arange(len(dofs.frames)) & 1)[:, None, None]
        self._turned = signs * (reference.to_modes @ np.linalg.inv(dofs.frames) @ reference.modes)

    def update(self, matrices: CellSource) -> None:
        """Take the form's current data. An inactive cell gets the identity.

        Raises:
            NotApplicableError: If a cell's matrix is not Hermitian and definite.
        """
        dofs, verdicts = self._dofs, {0}
        results = self._matrices, self._inverses, self.resistances, self.conductances
        tabulating, inverting = PETSc.Log.Event("DivFreeAssemble"), PETSc.Log.Event("DivFreeReduce")
        first = int(self._active.argmax()) if self._active.any() else 0
        sample = matrices[slice(first, first + int(self._active.any()))]
        self.sign = sign_of(dofs.comm, np.einsum("cii->c", sample))
        for cells in chunks(self._active.size, 4 * dofs.element.dim**2):
            with tabulating:
                part = matrices[cells] if self.sign == 1 else self.sign * matrices[cells]
                part[~self._active[cells]] = np.eye(dofs.element.dim)
            with inverting:
                arguments = *self._basis, part, *(each[cells] for each in results), self._room
                verdicts.add(self._library.condense(len(part), *arguments))
        require_finite(
            dofs.complex.comm,
            np.array(np.nan if _NOT_FINITE in verdicts else 0),
            "the bilinear form a",
        )
        if anywhere(dofs.complex.comm, _NOT_DEFINITE in verdicts):
            raise NotApplicableError(
                "the form is not symmetric and definite on every cell (for a flow, P= may give "
                "one that is)"
            )
        # Dividing by these takes the coefficient out of the energy.
        lengths = np.abs(dofs.complex.jacobian_determinants()) ** (2 / dofs.complex.dim - 1)
        self._weights = lengths / (self.resistances @ np.ones(self.resistances.shape[1]))

    def diagonal(self) -> FloatArray:
        """Return about the diagonal of the assembled matrix, on the owned dofs. Collective."""
        ends = np.cumsum(1 + np.arange(self._dofs.element.dim))
        return self._dofs.owned_sums(self._matrices[:, ends - 1].real * self._active[:, None])

    def stiffen(self, broken: Array) -> ScalarArray:
        """Replace a broken field by the forces that it causes, and return those."""
        self._library.stiffen(len(broken), self._matrices, broken)
        return broken

    def respond(self, forces: Array, base: Array | None, sign: int = 1) -> ScalarArray:
        """Replace forces by ``base`` plus ``sign`` times the divergence-free flow they drive."""
        self._library.respond(len(forces), *self._basis, self._inverses, sign, base, forces)
        return forces

    def norms(self, u: Array, w: Array) -> FloatArray:
        """Return the norms of ``u`` and ``u - w``: in a row by energy, then by flux alone."""
        sums = np.zeros(4)
        self._library.energies(len(u), self._matrices, self._weights, u, w, sums)
        return np.sqrt(np.abs(self._dofs.complex.comm.allreduce(sums))).reshape(2, 2)

    def couplings(self, cells: slice | IntArray, scale: float) -> ScalarArray:
        """Return ``scale`` times the inflow for each facet pressure, as blocks of global modes."""
        inverses, turns = self._inverses[cells], self._dofs.turns[cells]
        sides, width = self._dofs.reference.facet_dofs.shape
        blocks = np.empty((len(turns), sides, sides, width, width), dtype=SCALAR)
        self._library.couplings(len(turns), inverses, turns, self._turned, scale, blocks)
        return blocks
