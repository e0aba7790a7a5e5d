"""A mesh split into its solid and its fluid."""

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
from dolfinx_divfree._parallel.exchange import anywhere


@dataclass(frozen=True)
class Part:
    """A submesh without ghost cells.

    Attributes:
        mesh: The submesh.
        cells: The parent of each of its cells.
        clamped: For each facet of each cell, whether it is clamped.
        surface: Likewise whether it is on the free surface.
        wet: Likewise whether it lies between the solid and the fluid.
    """

    mesh: Mesh
    cells: IntArray
    clamped: BoolArray
    surface: BoolArray
    wet: BoolArray

    @cached_property
    def complex(self) -> CellComplex:
        """The submesh's incidence arrays. Collective."""
        return CellComplex(self.mesh)

    @cached_property
    def volumes(self) -> FloatArray:
        """The volumes of the submesh's cells. Collective."""
        return Pressures(self.complex, 1).volume_moments()[:, 0]


def split(
    mesh: Mesh,
    fluid_cells: npt.ArrayLike,
    clamped_facets: npt.ArrayLike,
    free_surface: npt.ArrayLike,
) -> tuple[Part | None, Part]:
    """Return any solid and the fluid, refusing a split that is no such problem. Collective."""
    complex = CellComplex(mesh)
    complex.refuse_inverted(complex.inverted())
    comm, facets = complex.comm, complex.cell_facets[: complex.num_cells]
    is_fluid = marked_entities(complex.numbering[-1], fluid_cells, "fluid_cells")[: len(facets)]
    clamped = marked_entities(complex.facets, clamped_facets, "clamped_facets")
    on_solid, on_fluid = (
        complex.facets.mark(facets[~is_fluid]),
        complex.facets.mark(facets[is_fluid]),
    )
    if not anywhere(comm, is_fluid.any()):
        raise ValueError("There are no fluid cells. List them in fluid_cells, by local index.")
    has_solid = anywhere(comm, not is_fluid.all())
    if has_solid and not anywhere(comm, (on_solid & on_fluid).any()):
        raise ValueError(
            "There is no interface: no facet lies between the fluid and the solid. Mesh them "
            "together, so that they share their nodes."
        )
    require(
        comm,
        on_solid[clamped].all(),
        "Some clamped facets are not on the solid. Leave them out: a fluid boundary that touches "
        "no solid is a rigid wall already.",
    )

    surface = marked_entities(complex.facets, free_surface, "free_surface")
    require(
        comm,
        (on_fluid & complex.on_boundary)[surface].all(),
        "Some facets of free_surface are not on the fluid's outer boundary. Leave out those of the "
        "solid and those inside the mesh; the air above a surface is not meshed.",
    )

    def part(chosen: BoolArray) -> Part:
        cells = np.flatnonzero(chosen).astype(np.int32)
        submesh, cell_map, *_ = create_submesh(mesh, complex.dim, cells)
        cells = cell_map.sub_topology_to_topology(np.arange(cells.size, dtype=np.int32), False)
        marks = (each[facets[cells]] for each in (clamped, surface, on_solid & on_fluid))
        return Part(submesh, cells, *marks)

    return part(~is_fluid) if has_solid else None, part(is_fluid)
