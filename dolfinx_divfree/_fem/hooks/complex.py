"""A mesh as a cell complex: oriented incidence between cells, facets, ridges and vertices."""

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, digest
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.reference.cell import reference_cell
from dolfinx_divfree._parallel.exchange import Halo, anywhere
from dolfinx_divfree._parallel.forest import GROUND
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest

_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
_STRAIGHT = 1e-6
"""A determinant at a vertex, over the largest in its cell, that the digits of a file may cause."""


class CellComplex:
    """Incidence arrays of a mesh, in DOLFINx's local numbering. Construction is collective.

    Facets and edges have the orientation that DOLFINx gives their dofs, on which all ranks agree.

    Attributes:
        mesh: The mesh.
        comm: Its communicator.
        dim: Its dimension.
        reference: Its reference cell.
        numbering: That of the entities of each dimension.
        cells: The layout of the cells.
        facets: The numbering of the facets.
        num_cells: Number of owned cells.
        cell_facets: Facets of each local cell, ghosts included.
        permutations: DOLFINx's permutation bits of each local cell.
        orientation: +1 or -1 for each owned cell: the sign of its Jacobian, unless it is inverted.
        outward: +1 where a facet of an owned cell points out of it, else -1.
        tails: Global index of the cell that each local facet points out of, or ``GROUND``.
        heads: Likewise the cell that it points into.
    """

    def __init__(self, mesh: Mesh) -> None:
        _check_mesh(mesh)
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.reference = reference_cell(mesh.basix_cell())
        self._library = load(self.comm, "tabulate")
        mesh.topology.create_entity_permutations()
        self.permutations = mesh.topology.get_cell_permutation_info()
        self.numbering = [
            Numbering.of(self.comm, mesh.topology.index_map(dim)) for dim in range(self.dim + 1)
        ]
        self.cells, self.facets = self.numbering[-1].layout, self.numbering[-2]
        self.num_cells = self.cells.size
        self.cell_facets = self.cell_entities(self.dim - 1)
        self._orient()
        self._oriented_at = digest(mesh.geometry.x)
        self._counted_at: int | None = None

    def cell_entities(self, dim: int) -> IntArray:
        """Return the local entities of one dimension in each local cell."""
        if dim == self.dim:
            return np.arange(self.permutations.size)[:, None]
        width = len(basix.topology(self.reference.type)[dim])
        return self.mesh.topology.connectivity(self.dim, dim).array.reshape(-1, width)

    def facet_frames(self, cells: IntArray | slice) -> IntArray:
        """Return how each facet of local cells is turned; an odd number means reflected."""
        bits = 3 if self.dim == 3 else 1
        shifts = bits * np.arange(self.cell_facets.shape[1], dtype=np.uint32)
        return (self.permutations[cells, None] >> shifts).astype(np.int8) & (2**bits - 1)

    @cached_property
    def facet_cells(self) -> tuple[IntArray, IntArray]:
        """For each local facet, one local cell that has it, and its position in that cell."""
        slot = np.empty(self.facets.size, dtype=np.int64)
        slot[self.cell_facets.ravel()] = np.arange(self.cell_facets.size)
        return np.divmod(slot, self.cell_facets.shape[1])

    @cached_property
    def on_boundary(self) -> BoolArray:
        """Which local facets have a cell on one side only."""
        return (self.tails == GROUND) | (self.heads == GROUND)

    @cached_property
    def edge_vertices(self) -> IntArray:
        """The two local vertices of each local edge."""
        return self.mesh.topology.connectivity(1, 0).array.reshape(-1, 2)

    @cached_property
    def curl(self) -> tuple[IntArray, IntArray]:
        """The local ridges of each owned facet, and their signs in its boundary."""
        cell, position = (array[: self.facets.layout.size] for array in self.facet_cells)
        ridges = self.reference.facet_ridges[position]
        bits = self.permutations[cell, None]
        if self.dim == 3:
            first_edge_bit = 3 * self.cell_facets.shape[1]
            flips = (bits >> 3 * position[:, None]) ^ (bits >> (first_edge_bit + ridges))
        else:
            flips = bits >> position[:, None]
        signs = self.reference.curl[position] * (1 - 2 * (flips & 1).astype(np.int8))
        return self.cell_entities(self.dim - 2)[cell[:, None], ridges], signs

    def in_owned_cells(self, dim: int) -> BoolArray:
        """Return which local entities of one dimension lie in an owned cell."""
        marks = np.zeros(self.numbering[dim].size, dtype=bool)
        marks[self.cell_entities(dim)[: self.num_cells]] = True
        return marks

    def dual_graph(self, free: BoolArray) -> Graph:
        """Return the graph of cells and the owned facets marked ``free``; outside is the ground."""
        facets = np.flatnonzero(free[: self.facets.layout.size])
        return Graph(self.cells, self.facets.ids[facets], self.tails[facets], self.heads[facets])

    def jacobian_determinants(self) -> FloatArray:
        """Return the determinant at the centre of each owned cell."""
        centre = self.reference.vertices.mean(axis=0, keepdims=True)
        return np.concatenate(list(self._determinants(centre)))[:, 0]

    def _determinants(self, points: FloatArray) -> Iterator[FloatArray]:
        return geometry.cell_determinants(self._library, self.mesh, self.num_cells, points)

    def share_of_slivers(self) -> float:
        """Return the fraction of the cells that are flat simplices without a short edge.

        Collective. Flat means about 1 to 15 or more. The fraction is estimated from a sample.
        """
        if not self.mesh.ufl_cell().is_simplex:
            return 0.0
        sample = slice(0, self.num_cells, 1 + self.cells.total // 3001)
        corners = geometry.node_coordinates(self.mesh, sample)[:, : self.dim + 1]
        first, second = np.triu_indices(self.dim + 1, 1)
        edges = np.linalg.norm(corners[:, first] - corners[:, second], axis=2)
        heights = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        heights /= edges.max(axis=1) ** (self.dim - 1)
        flat = heights < (0.06, 0.023)[self.dim - 2] * edges.max(axis=1)
        flat &= heights < 0.2 * edges.min(axis=1)
        return float(np.divide(*self.comm.allreduce(np.array([flat.sum(), flat.size]))))

    def is_mirrored(self) -> bool:
        """Return whether the mesh has since been moved so that :attr:`orientation` is wrong.

        Collective.
        """
        state = digest(self.mesh.geometry.x)
        if anywhere(self.comm, state != self._oriented_at):
            now = CellComplex(self.mesh).orientation
            if anywhere(self.comm, (now != self.orientation).any()):
                return True
            self._oriented_at = state
        return False

    def inverted(self) -> IntArray:
        """Return the owned cells that are now inside out at some vertex. Collective."""
        state = digest(self.mesh.geometry.x)
        if anywhere(self.comm, state != self._counted_at):
            orientation = (CellComplex(self.mesh) if self.is_mirrored() else self).orientation
            marks = []
            for values in self._determinants(self.reference.vertices):
                signs, orientation = np.split(orientation, [len(values)])
                # A corner of 180 degrees has a determinant of either sign, and does no harm.
                least = -_STRAIGHT * np.abs(values).max(axis=1, keepdims=True)
                marks.append((values * signs[:, None] < least).any(axis=1))
            self._counted_at, self._inverted = state, np.flatnonzero(np.concatenate(marks))
        return self._inverted

    def refuse_inverted(self, cells: IntArray) -> None:
        """Raise if any rank lists some of its :meth:`inverted` cells. Collective."""
        if count := self.comm.allreduce(cells.size):
            nodes = geometry.node_coordinates(self.mesh, cells[:1]).reshape(-1, self.dim)
            place = ", ".join(f"{x:.6g}" for x in nodes.mean(axis=0)) if cells.size else ""
            require(
                self.comm,
                not cells.size,
                f"{count} cells of the mesh are inverted, one of them near ({place}). Integrals "
                "over them and their facets would be wrong. Repair the mesh, or move it less.",
            )

    def _orient(self) -> None:
        frames = self.facet_frames(slice(self.num_cells))
        outward = self.reference.outward * (1 - 2 * (frames & 1))
        by_geometry = np.where(self.jacobian_determinants() < 0, -1, 1).astype(np.int8)
        self.orientation: IntArray = by_geometry
        if not self._link_cells(outward):
            self.orientation = self._orientation_by_topology(outward, by_geometry)
            require(
                self.comm,
                self._link_cells(outward),
                "The cells cannot be oriented: some facet has three cells, or the mesh folds onto "
                "itself. Remove duplicate and overlapping cells.",
            )

    def _link_cells(self, outward: IntArray) -> bool:
        """Put each cell on its side of its facets; return whether no two want the same side."""
        self.outward = outward * self.orientation[:, None]
        sides = np.full((self.facets.size, 2), GROUND)
        slots = 2 * self.cell_facets[: self.num_cells] + (self.outward < 0)
        sides.ravel()[slots] = self.cells.owned[:, None]
        self.tails, self.heads = self.facets.combine(sides, np.maximum).T
        return not anywhere(self.comm, (sides.ravel()[slots] != self.cells.owned[:, None]).any())

    def _orientation_by_topology(self, outward: IntArray, by_geometry: IntArray) -> IntArray:
        """Orient each cell like its parent in a forest, and each tree like most of its cells."""
        facets = self.cell_facets[: self.num_cells].ravel()
        cells = np.repeat(self.cells.owned, outward.shape[1])

        def per_facet(values: IntArray, start: int, combine: np.ufunc) -> IntArray:
            result = np.full(self.facets.size, start)
            combine.at(result, facets, values)
            return self.facets.combine(result, combine)[: self.facets.layout.size]

        low, high = per_facet(cells, self.cells.total, np.minimum), per_facet(cells, 0, np.maximum)
        clash = np.abs(per_facet(outward.ravel(), 0, np.add)) // 2
        inner = np.flatnonzero(low != high)
        forest = spanning_forest(Graph(self.cells, self.facets.ids[inner], low[inner], high[inner]))
        flips = forest.sweep_from_roots(Halo(self.facets.layout, forest.parent_arc).pull(clash))
        orientation = 1 - 2 * (flips & 1)
        votes = forest.tree_sums(orientation * by_geometry)
        return np.where(votes < 0, -orientation, orientation).astype(np.int8)


def is_supported(mesh: Mesh) -> bool:
    """Return whether a mesh has one kind of cells that a complex may have, and is no manifold."""
    names = [cell.name for cell in mesh.topology.entity_types[-1]]
    return len(names) == 1 and names[0] in _CELLS and mesh.geometry.dim == mesh.topology.dim


def _check_mesh(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    names = [cell.name for cell in mesh.topology.entity_types[-1]]
    if len(names) > 1 or names[0] not in _CELLS:
        raise ValueError(
            f"Cells of type {' and '.join(names)} are not supported. "
            f"Use a mesh of one of these types: {', '.join(_CELLS)}."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"Manifold meshes are not supported: these {mesh.topology.dim}D cells lie in "
            f"{mesh.geometry.dim}D space. If the mesh is flat, create it with gdim=2."
        )
    require(
        mesh.comm,
        np.isfinite(mesh.geometry.x).all(),
        "The mesh has NaN or infinite coordinates. Repair mesh.geometry.x.",
    )
