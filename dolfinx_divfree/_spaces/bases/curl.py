"""The curl basis of the divergence-free Raviart-Thomas fields, ``basis="curl"``.

A divergence-free RT field is ``curl A + sum_n g_n G_n``. The potential ``A`` has the same degree,
and is an N1curl field in 3D and a Lagrange stream function in 2D. The ``G_n`` are the *generators*,
the few lowest-order flows that are no curls.

The dofs of ``A`` are taken as *moments* (integrals against Bernstein polynomials) or as *weights*
(integrals over the small simplices of a lattice). Their *cardinal functions* are the dual basis.
Those off a belted spanning tree have independent curls, which with the generators are the basis. So
the coefficients of a curl are the dofs of its potential in the tree-cotree gauge.

See Alonso Rodriguez, Camano, De Los Santos and Rapetti, "A tree-cotree splitting for the
construction of divergence-free finite elements: the high order case".
"""

from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs, CellClass, check_supported
from dolfinx_divfree._fem.reference.closure import reference_curl, within_closures
from dolfinx_divfree._linalg.matrices import matrix_from_entries, multiply
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Concatenation
from dolfinx_divfree._spaces.bases.basis import Origin, SubspaceBasis
from dolfinx_divfree._spaces.bases.core import LowestOrderBasis
from dolfinx_divfree._spaces.bases.high_order_cotree import HighOrderCotree
from dolfinx_divfree._spaces.bases.local import embed_fluxes


class GaugedPotentials:
    """The potentials ``A`` of an RT space, in the tree-cotree gauge. Construction is collective.

    Attributes:
        fluxes: The RT space.
        core: The lowest-order basis on its mesh.
        cardinal: The moments or weights of the potentials.
        cotree: Those among them whose cardinal functions have independent curls.
    """

    def __init__(
        self, fluxes: FluxDofs, core: LowestOrderBasis, active: BoolArray, kind: str
    ) -> None:
        """Build the space of the potentials, and its gauge.

        Args:
            fluxes: An RT space on triangles or tetrahedra.
            core: The lowest-order basis on its mesh, which also says which facets are fixed.
            active: Which owned cells may carry flux.
            kind: ``"moments"`` or ``"weights"``.
        """
        check_supported(fluxes, kind)
        self.fluxes = fluxes
        self.core = core
        complex = fluxes.complex
        family = "N1curl" if complex.dim == 3 else "Lagrange"
        space = fem.functionspace(complex.mesh, (family, fluxes.degree))
        potentials = Dofs(space, (family,), "The curl basis", complex)
        self.cardinal = CardinalDofs(potentials, kind)
        self._reference_curl = reference_curl(fluxes.element, potentials.element)

        # A potential vanishes on the closures of the fixed facets and of the inactive cells.
        cells, positions = np.nonzero(core.fixed[complex.cell_facets])
        facet_closures = np.array(potentials.element.entity_closure_dofs[-2])
        on_fixed_facets = potentials.of_cells[cells[:, None], facet_closures[positions]]
        fixed = potentials.numbering.mark(on_fixed_facets)
        fixed |= potentials.numbering.mark(potentials.of_cells[: active.size][~active])

        kept_ridges = core.on_ridges(np.ones(core.kept.sum(), dtype=bool))
        self.cotree = HighOrderCotree(self.cardinal, fixed, kept_ridges)

    def cell_curl(self, cells: CellClass) -> FloatArray:
        """Return the curl on a class of cells, shape ``(RT dofs, cardinal functions)``."""
        potentials = self.cardinal.dofs
        on_reference = potentials.transform("Tt_apply", cells.backward[None], cells.permutation)
        curls = self._reference_curl @ on_reference
        curls = self.fluxes.transform("Tt_inv_apply", curls, cells.permutation)[0]
        return within_closures(curls, self.fluxes.element, potentials.element)

    def solve_in_cells(self, u: Array) -> Array:
        """Return the local moments or weights of the gauged potential whose curl is ``u``.

        Not collective. The local RT dofs ``u`` must have no divergence, and no net flux through any
        facet. The potential is then zero on the ridges (edges in 3D, vertices in 2D), and each cell
        determines the rest by itself.
        """
        cardinal = self.cardinal
        values = np.zeros(cardinal.dofs.numbering.size, dtype=u.dtype)
        for cells, unknowns, left_inverse in self._cell_inverses:
            values[unknowns] = u[self.fluxes.of_cells[cells]] @ left_inverse.T
        return values / cardinal.scale

    def solve_in_cells_transposed(self, factors: Array) -> Array:
        """Return the linear form ``u -> factors . solve_in_cells(u)``, given the owned factors.

        Collective. The cells that share a moment or weight agree on it, so any one of them serves.
        """
        numbering = self.cardinal.dofs.numbering
        factors = np.pad(factors, (0, numbering.size - factors.size)) / self.cardinal.scale
        chosen_cell = np.full(numbering.size, -1)
        for cells, unknowns, _ in self._cell_inverses:
            chosen_cell[unknowns] = cells[:, None]
        load = self.fluxes.zeros()
        for cells, unknowns, left_inverse in self._cell_inverses:
            in_cells = factors[unknowns] * (chosen_cell[unknowns] == cells[:, None])
            np.add.at(load, self.fluxes.of_cells[cells], in_cells @ left_inverse)
        return self.fluxes.numbering.combine(load)

    @cached_property
    def _cell_inverses(self) -> list[tuple[IntArray, IntArray, FloatArray]]:
        """For each class: its cells, their unknowns off the ridges, and the curl's left inverse."""
        cardinal = self.cardinal
        is_unknown = self.cotree.off_local_tree.copy()
        is_unknown[np.array(cardinal.dofs.element.entity_dofs[-3])] = False
        if not is_unknown.any():
            return []
        return [
            (
                each.cells,
                cardinal.of_cells[each.cells][:, is_unknown],
                np.linalg.pinv(self.cell_curl(each)[:, is_unknown]),
            )
            for each in cardinal.classes
        ]


def curl_basis(potentials: GaugedPotentials) -> SubspaceBasis:
    """Return the curls of the cardinal functions off the tree, then the generators. Collective."""
    dofs = potentials.fluxes
    core = potentials.core
    cotree = potentials.cotree
    both = Concatenation(cotree.layout, core.generator_layout)
    flows = embed_fluxes(dofs, core.generators).tocoo()
    entries = Entries.join(
        [
            potentials.cardinal.images(dofs, both.of_first(cotree.columns), potentials.cell_curl),
            Entries(dofs.numbering.ids[flows.row], both.of_second(flows.col), flows.data),
        ]
    )
    matrix = matrix_from_entries(dofs.numbering.layout, both.layout, entries)

    def coefficients(u: Array) -> Array:
        # Only the ridges' columns and the generators have net fluxes, so the fluxes give those.
        of_ridges, of_generators = core.decompose(dofs.fluxes(u))
        potential = np.zeros(cotree.columns.size, dtype=u.dtype)
        potential[cotree.on_ridges] = core.on_ridges(of_ridges)
        with_same_fluxes = dofs.numbering.extend(
            multiply(matrix, np.r_[potential[cotree.kept], of_generators])
        )
        potential = potential + potentials.solve_in_cells(u - with_same_fluxes)
        return np.r_[potential[cotree.kept], of_generators]

    def load(r: Array) -> Array:
        on_potential = np.zeros(cotree.columns.size, dtype=r.dtype)
        on_potential[cotree.kept] = r[: cotree.kept.size]
        higher = potentials.solve_in_cells_transposed(on_potential)
        # A form on the net fluxes makes up the rest, and is zero on the columns that have none.
        rest = r - multiply(matrix, higher, transpose=True)
        on_potential[cotree.kept] = rest[: cotree.kept.size]
        on_ridges = potentials.cardinal.dofs.numbering.update(on_potential)[cotree.on_ridges]
        of_generators = rest[cotree.kept.size :]
        on_fluxes = core.decompose_transposed(core.of_kept_ridges(on_ridges), of_generators)
        return higher + dofs.fluxes_transposed(on_fluxes)

    def origin(column: int) -> Origin:
        cardinal = potentials.cardinal
        return Origin.of_dof("curl", cardinal.dofs, cotree.kept[column], cardinal.of_cells)

    def generators() -> IntArray:
        return both.of_second(core.generator_order())

    return SubspaceBasis(matrix, coefficients, generators, load, origin, core.tree_facets)
