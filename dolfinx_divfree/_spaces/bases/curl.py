"""The curl basis: curls of the cardinal functions off a belted tree, and the generators.

See Alonso Rodriguez, Camano, De Los Santos and Rapetti, "A tree-cotree splitting for the
construction of divergence-free finite elements: the high order case".
"""

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, BoolArray, FloatArray
from dolfinx_divfree._fem.hooks.elements import Dofs
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.mapping.cardinal import CardinalDofs, CellClass, check_supported
from dolfinx_divfree._fem.reference.closure import reference_curl, within_closures
from dolfinx_divfree._linalg.matrices import matrix_from_entries, multiply
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._spaces.bases.basis import Basis, with_generators
from dolfinx_divfree._spaces.bases.belted_tree import HighOrderCotree
from dolfinx_divfree._spaces.bases.core import Core
from dolfinx_divfree._spaces.bases.local import embed_fluxes


class Curls:
    """The potentials of an RT space: N1curl in 3D, Lagrange in 2D. Construction is collective.

    Attributes:
        fluxes: The RT space.
        core: Its lowest-order core.
        cardinal: The potentials' moments or weights.
        cotree: Those whose cardinal functions have independent curls.
    """

    def __init__(self, fluxes: FluxDofs, core: Core, active: BoolArray, kind: str) -> None:
        check_supported(fluxes, kind)
        self.fluxes, self.core, complex = fluxes, core, fluxes.complex
        family = "N1curl" if complex.dim == 3 else "Lagrange"
        space = fem.functionspace(complex.mesh, (family, fluxes.degree))
        potentials = Dofs(space, (family,), "The curl basis", complex)
        self.cardinal = CardinalDofs(potentials, kind)
        self._reference = reference_curl(fluxes.element, potentials.element)

        cell, position = np.nonzero(core.fixed[complex.cell_facets])
        closures = np.array(potentials.element.entity_closure_dofs[-2])
        fixed = potentials.numbering.mark(potentials.of_cells[cell[:, None], closures[position]])
        fixed |= potentials.numbering.mark(potentials.of_cells[: active.size][~active])
        kept_ridges = core.on_ridges(np.ones(core.kept.sum(), dtype=bool))
        self.cotree = HighOrderCotree(self.cardinal, fixed, kept_ridges)

    def block(self, cells: CellClass) -> FloatArray:
        """Return the RT dofs of the curl of each cardinal function on a class of cells."""
        potentials, turn = self.cardinal.dofs, cells.permutation
        curls = self._reference @ potentials.transform("Tt_apply", cells.backward[None], turn)
        curls = self.fluxes.transform("Tt_inv_apply", curls, turn)[0]
        return within_closures(curls, self.fluxes.element, potentials.element)

    def solve_cells(self, u: Array) -> Array:
        """Return the local moments or weights, zero on ridges and the tree, whose curl is ``u``."""
        cardinal, element = self.cardinal, self.cardinal.dofs.element
        unknown = self.cotree.off_local_tree.copy()
        unknown[np.array(element.entity_dofs[-3])] = False
        values = np.zeros(cardinal.dofs.numbering.size, dtype=u.dtype)
        for each in cardinal.classes if unknown.any() else ():
            left_inverse = np.linalg.pinv(self.block(each)[:, unknown])
            values[cardinal.slots[each.cells][:, unknown]] = (
                u[self.fluxes.of_cells[each.cells]] @ left_inverse.T
            )
        return values / cardinal.scale


def curl_basis(curls: Curls) -> Basis:
    """Return the curls of the kept cardinal functions, then the generators. Collective."""
    dofs, core, cotree = curls.fluxes, curls.core, curls.cotree
    columns, generators = with_generators(cotree.layout, core.num_generators)
    flows = embed_fluxes(dofs, core.generators).tocoo()
    entries = Entries.join(
        [
            curls.cardinal.images(dofs, cotree.columns, curls.block),
            Entries(dofs.numbering.ids[flows.row], generators[flows.col], flows.data),
        ]
    )
    matrix = matrix_from_entries(dofs.numbering.layout, columns, entries)

    def coefficients(u: Array) -> Array:
        # Only the ridges' functions and the generators carry flux through facets.
        circulations, strengths = core.decompose(dofs.fluxes(u))
        strengths = strengths[columns.owns(generators)]
        values = np.zeros(cotree.columns.size, dtype=u.dtype)
        values[cotree.on_ridges] = core.on_ridges(circulations)
        lowest = dofs.numbering.extend(multiply(matrix, np.r_[values[cotree.kept], strengths]))
        return np.r_[(values + curls.solve_cells(u - lowest))[cotree.kept], strengths]

    return Basis(matrix, coefficients, generators)
