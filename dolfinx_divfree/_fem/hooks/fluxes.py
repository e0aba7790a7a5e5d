"""An H(div) space seen through its facets' fluxes and its cells' divergences."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, IntArray, ScalarArray, drop_round_off
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.pressures import Pressures
from dolfinx_divfree._fem.reference.divergence import ReferenceDivergence
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.stacks import Stack


class FluxDofs(Dofs):
    """The dofs of an RT or BDM space. *Moments* are those of :class:`ReferenceDivergence`.

    Attributes:
        reference: The element on the reference cell.
        pressures: The space of the divergences.
        of_facets: Local dofs of each local facet.
        interior: Local dofs inside each owned cell.
        turns: How each facet of each owned cell is turned.
    """

    def __init__(
        self, V: fem.FunctionSpace, caller: str, complex: CellComplex | None = None
    ) -> None:
        super().__init__(V, ("RT", "BDM"), caller, complex)
        self.reference = ReferenceDivergence(self.element)
        self.pressures = Pressures(self.complex, self.degree)
        self.of_facets = self.of_entities(self.complex.dim - 1)
        self.interior = self.of_cells[: self.complex.num_cells, self.reference.interior_dofs]
        self.turns = self.complex.facet_frames(slice(self.complex.num_cells))
        self._frame = Frame(self, self.frames)

    @cached_property
    def frames(self) -> FloatArray:
        """For each way a facet can be turned, the matrix from its global to its reference dofs."""
        turns = np.arange(2 * self.complex.reference.facet_vertices.shape[1], dtype=np.uint32)
        identity = np.tile(np.eye(self.element.dim), (turns.size, 1, 1))
        dofs = self.reference.facet_dofs[0]
        return drop_round_off(self.transform("Tt_apply", identity, turns)[:, dofs[:, None], dofs])

    def facet_groups(self) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
        """Yield owned cells, one facet of each, and the interior dofs that follow each facet mode.

        Those leave the mode with a constant divergence. They are the same within a group.
        """
        for position, column in enumerate(self.turns.T):
            for turn in np.flatnonzero(np.bincount(column)):
                cells = np.flatnonzero(column == turn)
                follow = self.reference.correction(position) @ self.frames[turn]
                facets = self.complex.cell_facets[cells, position]
                yield cells, facets, drop_round_off(follow @ self.reference.modes)

    def fluxes(self, u: Array) -> Array:
        """Return the flux of local dofs ``u`` through each local facet."""
        return np.asarray(np.einsum("fi,i->f", u.take(self.of_facets), self.reference.to_modes[0]))

    def outflow(self, u: Array) -> tuple[Array, FloatArray]:
        """Return the flux of local dofs out of each owned cell, and the size of its terms."""
        fluxes = self.fluxes(u).take(self.complex.cell_facets[: self.complex.num_cells])
        return np.einsum("cf,cf->c", fluxes, self.complex.outward), np.abs(fluxes) @ np.ones(
            fluxes.shape[1]
        )

    def to_reference(self, u: Array) -> ScalarArray:
        """Return each owned cell's part of the local dofs ``u``, in the reference frame."""
        return self._frame.pull(u)

    def assemble(self, local: Array) -> ScalarArray:
        """Sum a linear form, given like :meth:`to_reference`, on the local dofs. Collective."""
        return self.numbering.combine(self._frame.push(local, self.zeros()))

    def divergence(self, u: Array) -> Array:
        """Return the moments of ``div u`` in each owned cell."""
        return (self.to_reference(u) @ self.reference.matrix.T) * self.complex.orientation[:, None]

    def gradient(self, pressure: Array) -> Array:
        """Return ``(p, div v)`` for each local dof: the transpose of the divergence. Collective."""
        return self.assemble((pressure * self.complex.orientation[:, None]) @ self.reference.matrix)


class FluxAndPressure:
    """A flux and the owned cells' factors of a pressure, as one array. Collective to build.

    Attributes:
        dofs: Those of the flux.
        numbering: That of the pressure, which has no ghosts.
    """

    def __init__(self, dofs: FluxDofs) -> None:
        layout = Layout(dofs.comm, dofs.pressures.shape[1] * dofs.complex.cells.offsets)
        self.dofs, self.numbering = dofs, Numbering(layout, layout.owned[:0])
        self._stack = Stack([dofs.numbering, self.numbering])

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return copies of the local flux, and of the pressure by cell."""
        flux, pressure = self._stack.split(values)
        return flux, pressure.reshape(self.dofs.pressures.shape)

    def join(self, flux: Array, pressure: Array) -> Array:
        """Return the inverse of :meth:`split`."""
        return self._stack.join([flux, pressure.ravel()])

    def divergence_entries(self) -> Entries:
        """Return the matrix of ``(div u, q)``, with a row for each of the pressure's factors."""
        dofs, complex = self.dofs, self.dofs.complex
        blocks = complex.orientation[:, None, None] * dofs.reference.matrix.T
        blocks = dofs.transform("T_apply", blocks, complex.permutations[: len(blocks)])
        rows = self.numbering.layout.owned.reshape(dofs.pressures.shape)[:, None]
        return Entries.of(rows, dofs.numbering.ids[dofs.of_cells[: len(blocks), :, None]], blocks)


class Frame:
    """A linear map from a global array to the owned cells' reference dofs, facet by facet."""

    def __init__(
        self,
        dofs: FluxDofs,
        table: FloatArray,
        blocks: IntArray | None = None,
        signs: IntArray | None = None,
        weights: FloatArray | None = None,
    ) -> None:
        """Describe the map. Collective.

        Args:
            dofs: The space.
            table: The matrix for each way that a facet can be turned.
            blocks: For each facet of each cell, its row in the global array, or -1. By default the
                array holds the local dofs, and those inside the cells are copied.
            signs: A factor for each facet of each cell.
            weights: Another.
        """
        sides, width = dofs.reference.facet_dofs.shape
        self._shape = dofs.complex.num_cells, dofs.element.dim
        self._library = load(dofs.complex.comm, "frames", N=self._shape[1], F=sides, W=width)
        indices = dofs.of_cells if blocks is None else blocks
        facets = dofs.turns, np.ascontiguousarray(table), signs, weights
        self._arguments = self._shape[0], indices, blocks is not None, *facets

    def pull(self, values: Array) -> ScalarArray:
        """Return the map's image of an array."""
        local = np.empty(self._shape, dtype=SCALAR)
        self._library.pull(*self._arguments, np.ascontiguousarray(values, SCALAR), local)
        return local

    def push(self, local: Array, values: Array) -> ScalarArray:
        """Add the transpose's image of the cells' values to an array, and return that."""
        self._library.push(*self._arguments, values, np.ascontiguousarray(local, SCALAR))
        return values
