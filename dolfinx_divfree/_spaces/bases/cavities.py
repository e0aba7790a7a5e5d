"""The cavities of a mesh: the components of its boundary that enclose a void."""

from dataclasses import dataclass
from functools import reduce

from mpi4py import MPI

import basix
import numpy as np

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, accumulate, chunks
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.reference.cell import facet_normals
from dolfinx_divfree._meshes.seams import Nodes, unwrapped
from dolfinx_divfree._parallel.exchange import Halo, Layout, gather
from dolfinx_divfree._parallel.forest import GROUND, Forest
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest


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
    arcs = Layout.of(comm, tails.size)
    forest = spanning_forest(Graph(nodes, arcs.owned, tails, heads))
    component = Halo(nodes, ids[ridges[:, 0]]).pull(forest.spread(nodes.owned))

    # By Gauss, x.n integrates to a positive volume over an outer boundary, negative over a cavity.
    x = np.ascontiguousarray(complex.mesh.geometry.x[:, : complex.dim])
    origin = np.array([axis.min(initial=np.inf) for axis in x.T])
    comm.Allreduce(MPI.IN_PLACE, origin, MPI.MIN)
    corners = geometry.cell_nodes(complex.mesh)[cell[:, None], reference.facet_vertices[position]]
    volume = (reference.outward[position] * complex.orientation[cell]).astype(float)
    origins = np.broadcast_to(origin, (cell.size, 1, complex.dim))
    wraps = np.zeros(cell.size, dtype=bool)
    if Nodes(complex).is_periodic:
        origins, wraps = _origins(complex, forest, arcs, cell, position, ids[ridges])
    for part in chunks(cell.size, 32):
        points = x.take(corners[part], axis=0) - origins[part]
        volume[part] *= np.einsum("fvi,fi->f", points, facet_normals(points))
    volume[wraps] = np.inf

    mine = np.unique(component)
    component = np.searchsorted(mine, component)
    names, index = np.unique(gather(comm, mine), return_inverse=True)
    volume = np.bincount(index, gather(comm, np.bincount(component, volume, mine.size)), names.size)
    component = np.searchsorted(names, mine)[component]

    voids, inside = np.flatnonzero(volume < 0), volume[component] < 0
    lowest = np.full((names.size, complex.dim), np.inf)
    accumulate(lowest, component[inside], reduce(np.minimum, x[corners[inside].T]), np.minimum)
    comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    number = np.full(names.size, -1)
    number[voids[np.lexsort(lowest[voids].T[::-1])]] = np.arange(voids.size)
    of_facet = np.full(complex.facets.size, -1)
    of_facet[complex.cell_facets[cell, position]] = number[component]
    return Cavities(voids.size, complex.facets.combine(of_facet, np.maximum))


def _origins(
    complex: CellComplex,
    forest: Forest,
    arcs: Layout,
    cell: IntArray,
    position: IntArray,
    ridges: IntArray,
) -> tuple[FloatArray, BoolArray]:
    """Return an origin for each boundary facet, so that the seams of a periodic mesh cut nothing.

    Also return the facets at which a component goes right round. That encloses no void.
    """
    reference = complex.reference
    ends = np.array(basix.topology(reference.type)[-3])[reference.facet_ridges[position]]
    x = geometry.node_coordinates(complex.mesh, cell)
    middles = x[np.arange(cell.size)[:, None, None], ends].mean(axis=2)
    vectors = np.diff(middles, axis=1)
    places = unwrapped(forest, arcs, vectors.reshape(-1, complex.dim))
    origins = middles - Halo(forest.nodes, ridges.ravel()).pull(places).reshape(middles.shape)
    return origins[:, :1], np.ptp(origins, axis=1).max(axis=1) > 0.1 * np.abs(vectors).max(
        axis=(1, 2)
    )
