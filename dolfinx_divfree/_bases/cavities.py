"""The cavities of a mesh: the components of its boundary that enclose a void."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import IntArray
from dolfinx_divfree._graphs.exchange import Halo, Layout, gather
from dolfinx_divfree._graphs.forest import GROUND
from dolfinx_divfree._graphs.spanning import Graph, spanning_forest
from dolfinx_divfree._hooks import geometry
from dolfinx_divfree._hooks.complex import CellComplex
from dolfinx_divfree._reference.cell import facet_normals


@dataclass(frozen=True)
class Cavities:
    """Cavities, numbered by the lower corner of their bounding box: by x, then y, then z.

    Attributes:
        count: Their number, on all ranks.
        of_facet: The cavity that each local facet bounds, or -1.
    """

    count: int
    of_facet: IntArray

    def add_nodes(self, nodes: Layout) -> Layout:
        """Return the layout with one more node for each cavity, at its end."""
        return Layout(nodes.comm, np.r_[nodes.offsets[:-1], nodes.total + self.count])

    def outside(self, nodes: Layout, facets: IntArray) -> IntArray:
        """Return what lies behind local boundary facets: a cavity's node, or the ground."""
        return np.where(self.of_facet[facets] < 0, GROUND, nodes.total + self.of_facet[facets])


def find_cavities(complex: CellComplex) -> Cavities:
    """Return the cavities. Boundary facets that share a ridge belong together. Collective."""
    comm, reference = complex.comm, complex.reference
    cell, position = np.nonzero(complex.on_boundary[complex.cell_facets[: complex.num_cells]])
    ridges = complex.cell_entities(complex.dim - 2)[cell[:, None], reference.facet_ridges[position]]
    numbering = complex.numbering[-3]
    wanted = np.zeros(numbering.size, dtype=bool)
    wanted[ridges] = True
    nodes, ids = numbering.renumber(wanted)
    tails, heads = ids[ridges[:, :-1]].ravel(), ids[ridges[:, 1:]].ravel()
    forest = spanning_forest(Graph(nodes, np.zeros_like(tails), tails, heads))
    component = Halo(nodes, ids[ridges[:, 0]]).pull(forest.spread(nodes.owned))

    # By Gauss, x.n integrates to a positive volume over an outer boundary, negative over a cavity.
    corners = geometry.node_coordinates(complex.mesh, cell)
    corners = corners[np.arange(cell.size)[:, None], reference.facet_vertices[position]]
    origin = corners.min(axis=(0, 1), initial=np.inf)
    comm.Allreduce(MPI.IN_PLACE, origin, MPI.MIN)
    outward = reference.outward[position] * complex.orientation[cell]
    volume = outward * ((corners.mean(axis=1) - origin) * facet_normals(corners)).sum(axis=1)

    def totals(component: IntArray, volume: np.ndarray, lowest: np.ndarray) -> list[np.ndarray]:
        names, index = np.unique(component, return_inverse=True)
        corner = np.full((names.size, complex.dim), np.inf)
        np.minimum.at(corner, index, lowest)
        return [names, np.bincount(index, volume, names.size), corner]

    mine = totals(component, volume, corners.min(axis=1))
    names, volume, corner = totals(*(gather(comm, array) for array in mine))
    voids = np.flatnonzero(volume < 0)
    number = np.full(names.size, -1)
    number[voids[np.lexsort(corner[voids].T[::-1])]] = np.arange(voids.size)
    of_facet = np.full(complex.facets.size, -1)
    of_facet[complex.cell_facets[cell, position]] = number[np.searchsorted(names, component)]
    return Cavities(voids.size, complex.facets.combine(of_facet, np.maximum))
