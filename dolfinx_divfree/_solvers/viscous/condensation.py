"""The interface between a velocity space and the iteration for viscous flow.

The problem is ``a(u, v) - (p, div v) = L(v)``, with ``div u`` given. In each cell, the dofs inside
it can meet all moments of the divergence but the mean, whatever the other dofs are. Static
condensation removes those dofs, and all pressures but one in each cell. The velocity becomes

    u = known + E x,

where ``known`` has the boundary values and those moments, ``x`` holds the *condensed unknowns*, and
each column of ``E`` is a field with a constant divergence in each cell. What is left is the
saddle-point system

    A x + B^T q = f,        B x = g,

with ``A`` the form on those fields, ``B x`` the outflow of each cell, and ``q`` the multiplier of
each cell's mass balance.

:class:`Condensation` is what a space must offer for that. ``hdiv.py`` implements it for RT and BDM
elements. ``lagrange.py`` does so for Lagrange elements on a split mesh, where a "cell" is a parent.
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
    """The cells that keep one pressure each, and the fluxes between them, which give ``B``.

    Attributes:
        complex: The mesh of those cells.
        active: Which owned cells may carry flux.
        closed_roots: Marks one owned cell in each piece that no flux can leave.
        is_open: Which owned facets a spanning tree may pass through.
        fluxes: The matrix from the free unknowns to the facets' fluxes. It has a row for each owned
            facet, and global columns.
        interior_fluxes: Its part on the unknowns inside the facets, each of which gives flux to no
            other facet.
        openness: For each owned facet, the square of the largest component of its unit normal that
            the conditions leave free. It is 0 for a fixed facet.
    """

    complex: CellComplex
    active: BoolArray
    closed_roots: BoolArray
    is_open: BoolArray
    fluxes: sparse.csr_array
    interior_fluxes: sparse.csr_array
    openness: FloatArray


@dataclass(frozen=True)
class Linears:
    """What the two-level cycle for ``A`` needs of the mesh: its coarse space and its patches.

    The coarse space is that of the continuous, piecewise linear velocities.

    Attributes:
        vertices: The layout of the coarse nodes.
        points: The coordinates of the owned ones, with the shape ``(vertices, dim)``.
        interpolation: The matrix from the coarse unknowns to the condensed ones. It has a row for
            each owned unknown, and a global column for each component at each vertex. The rows and
            the columns that a boundary condition fixes are empty.
        patches: The smoother's patches. Each row lists the global nodes of ``A`` in one patch, and
            may be empty. There is a row for each owned vertex of the mesh.
    """

    vertices: Layout
    points: FloatArray
    interpolation: sparse.csr_array
    patches: sparse.csr_array


@dataclass(frozen=True)
class Condensed:
    """The right-hand sides of one solve, and the way back from its solution.

    Attributes:
        forces: ``f``, on the owned unknowns.
        sources: ``g``: the outflow that each owned cell needs beyond that of ``known``.
        expand: Returns the local dofs of ``known + E x``, given the owned ``x``. Collective.
        energy: ``a(known, known)``.
        coupling: ``a(known, v)`` for the field ``v`` of each owned unknown.
    """

    forces: ScalarArray
    sources: ScalarArray
    expand: Callable[[Array], ScalarArray]
    energy: complex
    coupling: ScalarArray

    def times(self, sign: complex) -> "Condensed":
        """Return the data for the momentum equation multiplied by ``sign``."""
        return replace(
            self,
            forces=sign * self.forces,
            energy=sign * self.energy,
            coupling=sign * self.coupling,
        )


class Condensation(Protocol):
    """A bilinear form in the condensed unknowns. Every method is collective.

    A *bubble* is a divergence-free field inside one cell. A space may keep the bubbles among its
    unknowns, or eliminate them too.

    Attributes:
        cells: The cells and their fluxes.
        linears: The coarse space and the smoother's patches.
        free: Which owned unknowns no boundary condition fixes.
        matrix: ``A`` times the matrix's own ``sign``, once :meth:`update` has been called.
        stiffening: The mean factor by which eliminating a cell's bubbles has raised its diagonal.
            With convection or rotation, that grows like the square of the cell's Reynolds number.
    """

    cells: Cells
    linears: Linears
    free: BoolArray
    matrix: BlockMatrix
    stiffening: float

    def update(self, a: fem.Form) -> None:
        """Assemble :attr:`matrix` from the form's current data."""

    def condense(self, targets: Targets, load: Array) -> Condensed:
        """Return the right-hand sides of one solve.

        Args:
            targets: The boundary values and the divergence.
            load: The linear form ``L`` on the local dofs.
        """

    def restrict(self, load: Array) -> tuple[ScalarArray, ScalarArray]:
        """Condense a linear form on the local dofs, for zero boundary values and divergence.

        Returns:
            Its forces on the owned unknowns, and a flat array of the amplitudes of the eliminated
            bubbles that it drives. Those are scaled so that their squares are about their energies.
        """

    def extend(self, change: Array, amplitudes: Array) -> ScalarArray:
        """Return the local dofs of ``E x`` plus some eliminated bubbles.

        Args:
            change: ``x``, on the owned unknowns.
            amplitudes: The amplitudes of the bubbles, scaled as by :meth:`restrict`.
        """

    def store_form(self) -> FloatArray:
        """Store what makes :meth:`forces` cheap, and return the size of the form's diagonal.

        That is the diagonal before condensation, on the owned dofs of the space.
        """

    def forces(self, u: Array) -> Callable[[], ScalarArray]:
        """Return a function that gives the linear form ``a(u, v)``. Both are on the local dofs.

        The work may be put off until the function is called, which is collective. The form is that
        of the last :meth:`update` before this call.
        """

    def embed(self, forces: Array) -> ScalarArray:
        """Return a linear form on the local dofs that has given values on the owned unknowns.

        It vanishes on the fields inside the cells that only change the divergence.
        """
