"""What the viscous iteration needs of a space: its saddle point with one pressure for each cell.

In each cell, the dofs inside it meet all moments of the divergence but the mean, whatever the other
dofs are. The *condensed* unknowns are those that this leaves free.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from dolfinx import fem
from scipy import sparse

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._solvers.viscous.blocks import BlockMatrix
from dolfinx_divfree._spaces.constraints.interface import Targets


@dataclass(frozen=True)
class Cells:
    """The cells that keep a pressure, and the fluxes between them.

    Attributes:
        complex: Their mesh.
        active: Which owned cells may carry flux.
        closed_roots: Marks one owned cell in each piece that no flux can leave.
        is_open: Which owned facets a tree may pass.
        fluxes: For each owned facet, its flux in terms of the free unknowns, by global index.
        carriers: The same for the unknowns alone that give flux to no other facet.
        openness: For each owned facet, the square of the part of its normal that the flow may have.
    """

    complex: CellComplex
    active: BoolArray
    closed_roots: BoolArray
    is_open: BoolArray
    fluxes: sparse.csr_array
    carriers: sparse.csr_array
    openness: FloatArray


@dataclass(frozen=True)
class Linears:
    """The continuous, piecewise linear velocities.

    Attributes:
        vertices: The layout of their nodes.
        points: The coordinates of the owned ones.
        interpolation: To the owned free unknowns, with a global column for each component at each
            vertex. One that a condition fixes is empty.
        patches: For each owned vertex, the matrix's free nodes round it, by global index.
    """

    vertices: Layout
    points: FloatArray
    interpolation: sparse.csr_array
    patches: sparse.csr_array


@dataclass(frozen=True)
class Condensed:
    """The data of one solve, for the change of the unknowns from those that the conditions give.

    Attributes:
        forces: The right side of the momentum equation.
        sources: The outflow that each owned cell lacks.
        expand: Gives the local dofs of the space for a change. Collective.
        energy: ``a(known, known)`` for the field that no change gives.
        coupling: ``a(known, v)`` for each owned unknown.
    """

    forces: ScalarArray
    sources: ScalarArray
    expand: Callable[[Array], ScalarArray]
    energy: complex
    coupling: ScalarArray

    def times(self, sign: complex) -> "Condensed":
        """Return the data of the momentum equation times a factor."""
        forces, energy, coupling = sign * self.forces, sign * self.energy, sign * self.coupling
        return replace(self, forces=forces, energy=energy, coupling=coupling)


class Condensation(Protocol):
    """A form in the condensed unknowns. Every method is collective.

    Attributes:
        cells: The pressure's.
        linears: The coarse space.
        free: Which owned unknowns no condition fixes.
        matrix: The form times the matrix's ``sign``, once :meth:`update` has been called.
        stiffening: The mean factor by which eliminating a cell's bubbles has raised its diagonal.
            With convection or rotation that grows like the square of the cell's Reynolds number.
    """

    cells: Cells
    linears: Linears
    free: BoolArray
    matrix: BlockMatrix
    stiffening: float

    def update(self, a: fem.Form) -> None:
        """Take the form's current data."""

    def condense(self, targets: Targets, load: Array) -> Condensed:
        """Return the data of a solve, given the load on the local dofs."""

    def restrict(self, load: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return a load's forces on the owned unknowns, and the eliminated fields that it drives.

        Those are given by flat amplitudes, whose squares are about their energies.
        """

    def extend(self, change: Array, amplitudes: Array) -> ScalarArray:
        """Return the local dofs of owned unknowns and of eliminated fields, with no data."""

    def keep_form(self) -> FloatArray:
        """Make :meth:`forces` cheap, and return the size of the diagonal on the owned dofs."""

    def forces(self, u: Array) -> Callable[[], ScalarArray]:
        """Return what gives ``a(u, v)`` on the local dofs when it is called, for today's data."""

    def embed(self, forces: Array) -> ScalarArray:
        """Return a linear form on the local dofs that has given values on the owned unknowns.

        It vanishes on the fields inside the cells that only change the divergence.
        """
