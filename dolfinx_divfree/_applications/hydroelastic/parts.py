"""The two parts of a mesh for a vibration problem: its solid and its fluid.

The user gives one mesh, and lists the fluid's cells, the clamped facets and the free surface.
:func:`split` checks those lists, and makes a submesh of each part with its facets marked.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh, create_submesh

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.indices import marked_entities
from dolfinx_divfree._fem.hooks.pressures import Pressures
from dolfinx_divfree._parallel.messages import anywhere


@dataclass(frozen=True)
class Part:
    """The solid or the fluid, as a submesh without ghost cells.

    The three marks have the shape ``(cells, facets of a cell)``.

    Attributes:
        mesh: The submesh.
        cells: For each of its cells, the local index of that cell in the whole mesh.
        clamped: Whether a facet is clamped.
        surface: Whether a facet is on the fluid's free surface.
        wet: Whether a facet lies between the solid and the fluid.
    """

    mesh: Mesh
    cells: IntArray
    clamped: BoolArray
    surface: BoolArray
    wet: BoolArray

    @cached_property
    def complex(self) -> CellComplex:
        """The submesh's incidence arrays. The first reading is collective."""
        return CellComplex(self.mesh)

    @cached_property
    def volumes(self) -> FloatArray:
        """The volume of each of the submesh's cells. The first reading is collective."""
        return Pressures(self.complex, 1).volume_moments()[:, 0]


def split(
    mesh: Mesh,
    fluid_cells: npt.ArrayLike,
    clamped_facets: npt.ArrayLike,
    free_surface: npt.ArrayLike | None,
) -> tuple[Part | None, Part]:
    """Return the solid, or ``None`` if the mesh has none, and the fluid. Collective.

    Args:
        mesh: The whole mesh.
        fluid_cells: The local indices of the fluid's cells. The other cells are solid.
        clamped_facets: The local indices of the solid's clamped facets.
        free_surface: The local indices of the fluid's open facets on the boundary, if it has any.

    Raises:
        ValueError: If there is no fluid, if solid and fluid do not touch, or if a listed facet is
            in the wrong place.
    """
    complex = CellComplex(mesh)
    complex.refuse_inverted(complex.inverted())
    comm = complex.comm
    cell_facets = complex.cell_facets[: complex.num_cells]
    is_fluid = marked_entities(complex.numbering[-1], fluid_cells, "fluid_cells")
    is_fluid = is_fluid[: complex.num_cells]
    is_clamped = marked_entities(complex.facets, clamped_facets, "clamped_facets")
    on_solid = complex.facets.mark(cell_facets[~is_fluid])
    on_fluid = complex.facets.mark(cell_facets[is_fluid])
    is_wet = on_solid & on_fluid

    if not anywhere(comm, is_fluid.any()):
        raise ValueError("There are no fluid cells. List them in fluid_cells, by local index.")
    has_solid = anywhere(comm, not is_fluid.all())
    if has_solid and not anywhere(comm, is_wet.any()):
        raise ValueError(
            "There is no interface: no facet lies between the fluid and the solid. Mesh them "
            "together, so that they share their nodes."
        )
    require(
        comm,
        on_solid[is_clamped].all(),
        "Some clamped facets are not on the solid. Leave them out: a fluid boundary that touches "
        "no solid is a rigid wall already.",
    )
    listed: npt.ArrayLike = [] if free_surface is None else free_surface
    on_surface = marked_entities(complex.facets, listed, "free_surface")
    if free_surface is not None and not anywhere(comm, on_surface.any()):
        raise ValueError(
            "free_surface is empty on every rank. Check the search that was to find its facets. "
            "For a fluid that is closed in, leave free_surface out."
        )
    require(
        comm,
        (on_fluid & complex.on_boundary)[on_surface].all(),
        "Some facets of free_surface are not on the fluid's outer boundary. Leave out those of the "
        "solid and those inside the mesh; the air above a surface is not meshed.",
    )

    def extract(is_chosen: BoolArray) -> Part:
        """Return the part that consists of the chosen owned cells."""
        chosen = np.flatnonzero(is_chosen).astype(np.int32)
        submesh, cell_map, *_ = create_submesh(mesh, complex.dim, chosen)
        submesh_cells = np.arange(chosen.size, dtype=np.int32)
        cells = cell_map.sub_topology_to_topology(submesh_cells, False)
        facets = cell_facets[cells]
        return Part(submesh, cells, is_clamped[facets], on_surface[facets], is_wet[facets])

    solid = extract(~is_fluid) if has_solid else None
    return solid, extract(is_fluid)
