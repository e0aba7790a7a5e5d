"""The divergence of an H(div) space, and its transpose, inverted along a spanning forest.

Let ``B`` be the matrix of ``(div u, q)``, for ``q`` among orthogonal polynomials of which the first
is 1. The first row of a cell is its net outflow, and those rows form the incidence matrix of the
dual graph, whose nodes are the cells and whose arcs are the facets. On the facets of a spanning
tree, that matrix is triangular. The other rows of a cell can be met by its interior dofs alone.

So two problems take one *sweep*, a pass along the tree, and some work in each cell:

* ``B u = f``, for some field ``u`` with the divergence ``f``. The sweep goes to the roots.
* ``B^T p = r``, for the pressure ``p`` that balances a residual ``r``. It comes from the roots.

These are the first and the last step of the null-space method. See Alonso Rodriguez, Rapetti and
Zappon, "New degrees of freedom for high-order Whitney approximations of Darcy's flows".
"""

import numpy as np

from dolfinx_divfree._arrays import Array, BoolArray
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.forest import Forest


class Sweeps:
    """Solves ``B u = f`` and ``B^T p = r``. Construction and every method are collective.

    A *piece* is a set of cells that free facets connect. It is *closed* if no flux can leave it,
    and its tree then has a root. The other trees hang from the outside by a free boundary facet.

    Attributes:
        complex: The mesh.
        closed_roots: Which owned cells are the root of a closed piece.
    """

    def __init__(self, dofs: FluxDofs, forest: Forest) -> None:
        """Prepare the sweeps.

        Args:
            dofs: The RT or BDM space.
            forest: A spanning forest whose nodes are a rank's cells, then any cavities, and whose
                arcs are free facets.
        """
        self.complex = dofs.complex
        self._dofs = dofs
        self._forest = forest
        self._cells = slice(dofs.complex.num_cells)
        self._parent_facets = Halo(dofs.complex.facets.layout, forest.parent_arc)
        self.closed_roots: BoolArray = forest.parent_arc[self._cells] < 0

    def correct(self, u: Array, source: Array | float, cavity_flux: Array | None = None) -> None:
        """Change a field, in place, so that its divergence is the source.

        Args:
            u: Local dofs, with current ghosts. Only those on the forest's facets and those inside
                the cells change.
            source: The moments of the source, shape ``(owned cells, polynomials)``. In each closed
                piece, it must balance the outflow of ``u``.
            cavity_flux: The flux to add into each owned cavity, if the forest has nodes for them.
        """
        dofs = self._dofs
        facets = self.complex.facets
        num_cells = self.complex.num_cells

        # The net outflow that a cell lacks is sent along the forest.
        defect = source - dofs.divergence(u)
        supply = self._on_nodes(defect[:, 0])
        if cavity_flux is not None:
            supply[num_cells:] = -cavity_flux
        flow = self._forest.sweep_to_roots(supply)
        fluxes = np.zeros(facets.layout.size, u.dtype)
        self._parent_facets.push(self._forest.direction * flow, fluxes)
        unit_flux = dofs.reference.facet_basis[:, 0]
        u[dofs.of_facets] += facets.extend(fluxes)[:, None] * unit_flux

        # The interior dofs change no flux, and supply the other moments.
        if dofs.reference.interior_dofs.size:
            defect = (source - dofs.divergence(u))[:, 1:] * self.complex.orientation[:, None]
            u[dofs.interior] += defect @ dofs.reference.interior_inverse.T
            dofs.numbering.update(u)

    def pressure(self, residual: Array) -> Array:
        """Return the ``p`` with ``(p, div v) = residual(v)`` for all ``v`` that have no fixed flux.

        Args:
            residual: A linear form on the local dofs that vanishes on the divergence-free fields.

        Returns:
            The coefficients of the orthogonal polynomials, shape ``(owned cells, polynomials)``.
            The first one is zero at the root of each closed piece.
        """
        dofs = self._dofs
        reference = dofs.reference
        pressure = np.zeros((self.complex.num_cells, len(reference.matrix)), dtype=residual.dtype)

        # The interior dofs see all of the pressure but its constant part.
        if reference.interior_dofs.size:
            higher = residual[dofs.interior] @ reference.interior_inverse
            pressure[:, 1:] = higher * self.complex.orientation[:, None]
            residual = residual - dofs.gradient(pressure)

        # What is left on a unit flux through a facet is the drop in the constant part across it.
        drops = residual[dofs.of_facets] @ reference.facet_basis[:, 0]
        above_parent = self._forest.direction * self._parent_facets.pull(drops)
        pressure[:, 0] = self._forest.sweep_from_roots(above_parent)[self._cells]
        return pressure

    def piece_sums(self, values: Array) -> Array:
        """Return for each owned cell the sum of ``values`` over its piece, or 0 if that is open."""
        subtree_sums = self._forest.sweep_to_roots(self._on_nodes(values))[self._cells]
        return self._forest.spread(self._on_nodes(subtree_sums))[self._cells]

    def piece_means(self, integrals: Array, volumes: Array) -> Array:
        """Return for each owned cell the mean of a function over its piece, or 0 if that is open.

        Args:
            integrals: The integral of the function over each owned cell.
            volumes: The volume of each owned cell.
        """
        piece_volumes = self.piece_sums(volumes)
        return self.piece_sums(integrals) / np.where(piece_volumes > 0, piece_volumes, 1)

    def _on_nodes(self, values: Array) -> Array:
        """Return the values of the owned cells, followed by a zero for each owned cavity."""
        return np.pad(values, (0, self._forest.nodes.size - values.size))
