"""A mesh as an oriented cell complex: the incidence of its cells, facets, ridges and vertices.

*Ridges* are where facets meet: edges in 3D and vertices in 2D. At lowest order, the operators of
the de Rham sequence are signed incidence matrices, which is what the tree-cotree methods work on.

- The divergence has +1 where a facet points out of a cell, and -1 where it points in. That is the
  incidence matrix of the *dual graph*, whose nodes are the cells and whose arcs are the facets.
  The outside of the mesh is one more node, the *ground*.
- The curl has +1 where a ridge runs along with the oriented boundary of a facet, and -1 where it
  runs against it.

Facets and edges have the orientation that DOLFINx gives their dofs. That comes from the global
indices of the vertices, so all ranks agree on it.
"""

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray, digest
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import compat, geometry
from dolfinx_divfree._fem.reference.cell import reference_cell
from dolfinx_divfree._parallel.exchange import Halo
from dolfinx_divfree._parallel.forest import GROUND
from dolfinx_divfree._parallel.loader import load
from dolfinx_divfree._parallel.messages import allreduce, anywhere
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._parallel.spanning import Graph, spanning_forest

_CELL_TYPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")

_BITS_PER_FACE = 3
"""DOLFINx's permutation bits hold a reflection and a number of rotations (two bits) for each face,
and after those one reflection for each edge."""

_DETERMINANT_TOLERANCE = 1e-6
"""A Jacobian determinant at a vertex counts as zero below this fraction of its cell's largest.

The few digits that a mesh file holds may cause so much at a corner of 180 degrees.
"""

_SLIVER_SAMPLE_SIZE = 3001
"""The share of slivers is estimated from about so many cells, at most. It only predicts a cost."""


class CellComplex:
    """The incidence arrays of a mesh, in DOLFINx's local numbering. Construction is collective.

    Attributes:
        mesh: The mesh.
        comm: Its communicator.
        dim: Its dimension.
        reference: Its reference cell.
        numbering: For each dimension, the local numbering of the entities.
        cells: The global layout of the cells over the ranks.
        facets: The local numbering of the facets.
        num_cells: The number of owned cells.
        cell_facets: The local facets of each local cell: shape ``(local cells, facets of a cell)``.
        permutations: DOLFINx's permutation bits of each local cell. They say how its edges and
            faces are reflected and rotated against their global orientation.
        orientation: +1 or -1 for each owned cell: the sign of its Jacobian, unless it is inverted.
        outward: +1 where a facet points out of an owned cell, else -1. The shape is
            ``(owned cells, facets of a cell)``.
        tails: The global index of the cell that each local facet points out of, or ``GROUND``.
        heads: The global index of the cell that each local facet points into, or ``GROUND``.
    """

    def __init__(self, mesh: Mesh) -> None:
        _check_mesh(mesh)
        self.mesh = mesh
        self.comm = mesh.comm
        self.dim = mesh.topology.dim
        self.reference = reference_cell(mesh.basix_cell())
        self._library = load(self.comm, "tabulate")
        self.permutations = compat.cell_permutations(mesh)
        self.numbering = [
            Numbering.of(self.comm, mesh.topology.index_map(dim)) for dim in range(self.dim + 1)
        ]
        self.cells = self.numbering[-1].layout
        self.facets = self.numbering[-2]
        self.num_cells = self.cells.size
        self.cell_facets = self.cell_entities(self.dim - 1)
        self._orient_cells()
        # A user may move the mesh. These hashes say for which coordinates each result is known.
        self._orientation_hash = digest(mesh.geometry.x)
        self._inverted_hash: int | None = None

    def cell_entities(self, dim: int) -> IntArray:
        """Return the local entities of one dimension in each local cell, one cell a row."""
        if dim == self.dim:
            return np.arange(self.permutations.size)[:, None]
        entities_per_cell = len(basix.topology(self.reference.type)[dim])
        return self.mesh.topology.connectivity(self.dim, dim).array.reshape(-1, entities_per_cell)

    def facet_permutations(self, cells: IntArray | slice) -> IntArray:
        """Return how each facet of some local cells lies against its global orientation.

        The code is twice the number of rotations, plus 1 if the facet is reflected. The shape is
        ``(cells, facets of a cell)``.
        """
        bits_per_facet = _BITS_PER_FACE if self.dim == 3 else 1
        shifts = bits_per_facet * np.arange(self.cell_facets.shape[1], dtype=np.uint32)
        mask = 2**bits_per_facet - 1
        return (self.permutations[cells, None] >> shifts).astype(np.int8) & mask

    @cached_property
    def facet_cells(self) -> tuple[IntArray, IntArray]:
        """For each local facet, one local cell that has it, and its position in that cell."""
        flat_index = np.empty(self.facets.size, dtype=np.int64)
        flat_index[self.cell_facets.ravel()] = np.arange(self.cell_facets.size)
        return np.divmod(flat_index, self.cell_facets.shape[1])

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
        """The local ridges of each owned facet, and their signs in its boundary.

        Both arrays have the shape ``(owned facets, ridges of a facet)``.
        """
        cells, positions = (array[: self.facets.layout.size] for array in self.facet_cells)
        ridges_in_cell = self.reference.facet_ridges[positions]
        bits = self.permutations[cells, None]
        # The reference cell's sign flips if either the facet or the edge is reflected.
        if self.dim == 3:
            first_edge_bit = _BITS_PER_FACE * self.cell_facets.shape[1]
            flips = bits >> (_BITS_PER_FACE * positions[:, None])
            flips = flips ^ (bits >> (first_edge_bit + ridges_in_cell))
        else:
            flips = bits >> positions[:, None]
        signs = self.reference.curl[positions] * (1 - 2 * (flips & 1).astype(np.int8))
        ridges = self.cell_entities(self.dim - 2)[cells[:, None], ridges_in_cell]
        return ridges, signs

    def in_owned_cells(self, dim: int) -> BoolArray:
        """Return which local entities of one dimension lie in an owned cell."""
        marks = np.zeros(self.numbering[dim].size, dtype=bool)
        marks[self.cell_entities(dim)[: self.num_cells]] = True
        return marks

    def dual_graph(self, free: BoolArray) -> Graph:
        """Return the dual graph with those arcs alone whose owned facets are marked ``free``."""
        facets = np.flatnonzero(free[: self.facets.layout.size])
        return Graph(self.cells, self.facets.ids[facets], self.tails[facets], self.heads[facets])

    def jacobian_determinants(self) -> FloatArray:
        """Return the Jacobian determinant at the centre of each owned cell."""
        centre = self.reference.vertices.mean(axis=0, keepdims=True)
        return np.concatenate(list(self._determinants_in_chunks(centre)))[:, 0]

    def share_of_slivers(self) -> float:
        """Return the fraction of the cells that are flat simplices without a short edge.

        Collective. The fraction is estimated from a sample.
        """
        if not self.mesh.ufl_cell().is_simplex:
            return 0.0
        stride = 1 + self.cells.total // _SLIVER_SAMPLE_SIZE
        is_sliver = geometry.are_slivers(self.mesh, slice(0, self.num_cells, stride))
        num_slivers, num_sampled = allreduce(self.comm, np.array([is_sliver.sum(), is_sliver.size]))
        return float(num_slivers / num_sampled)

    def is_mirrored(self) -> bool:
        """Return whether the mesh has been moved so that :attr:`orientation` is wrong.

        Collective.
        """
        current_hash = digest(self.mesh.geometry.x)
        if anywhere(self.comm, current_hash != self._orientation_hash):
            current_orientation = CellComplex(self.mesh).orientation
            if anywhere(self.comm, (current_orientation != self.orientation).any()):
                return True
            self._orientation_hash = current_hash
        return False

    def inverted(self) -> IntArray:
        """Return the owned cells that are now inside out at some vertex. Collective."""
        current_hash = digest(self.mesh.geometry.x)
        if anywhere(self.comm, current_hash != self._inverted_hash):
            self._inverted = self._find_inverted()
            self._inverted_hash = current_hash
        return self._inverted

    def refuse_inverted(self, cells: IntArray) -> None:
        """Raise if any rank lists some of its :meth:`inverted` cells. Collective."""
        count = allreduce(self.comm, cells.size)
        if not count:
            return
        nodes = geometry.node_coordinates(self.mesh, cells[:1]).reshape(-1, self.dim)
        location = ", ".join(f"{x:.6g}" for x in nodes.mean(axis=0)) if cells.size else ""
        require(
            self.comm,
            not cells.size,
            f"{count} cells of the mesh are inverted, one of them near ({location}). Integrals "
            "over them and their facets would be wrong. Repair the mesh, or move it less.",
        )

    def _determinants_in_chunks(self, points: FloatArray) -> Iterator[FloatArray]:
        """Yield the Jacobian determinants at reference points, for a few owned cells at a time."""
        return geometry.cell_determinants(self._library, self.mesh, self.num_cells, points)

    def _find_inverted(self) -> IntArray:
        """Return the owned cells with a determinant against their orientation. Collective."""
        orientation = self.orientation
        if self.is_mirrored():
            orientation = CellComplex(self.mesh).orientation
        is_inverted = []
        start = 0
        for determinants in self._determinants_in_chunks(self.reference.vertices):
            signs = orientation[start : start + len(determinants), None]
            start += len(determinants)
            # A corner of 180 degrees has a determinant of either sign, and does no harm.
            lower_bound = -_DETERMINANT_TOLERANCE * np.abs(determinants).max(axis=1, keepdims=True)
            is_inverted.append((determinants * signs < lower_bound).any(axis=1))
        return np.flatnonzero(np.concatenate(is_inverted))

    def _orient_cells(self) -> None:
        """Orient the cells so that every inner facet leaves one and enters another. Collective.

        The signs of the Jacobians do so, unless some cells are inverted.
        """
        is_reflected = self.facet_permutations(slice(self.num_cells)) & 1
        outward_if_positive = self.reference.outward * (1 - 2 * is_reflected)
        jacobian_signs = np.where(self.jacobian_determinants() < 0, -1, 1).astype(np.int8)
        self.orientation: IntArray = jacobian_signs
        is_consistent = self._link_cells(outward_if_positive)
        if is_consistent:
            return
        self.orientation = self._orientation_by_topology(outward_if_positive, jacobian_signs)
        is_consistent = self._link_cells(outward_if_positive)
        require(
            self.comm,
            is_consistent,
            "The cells cannot be oriented: some facet has three cells, or the mesh folds onto "
            "itself. Remove duplicate and overlapping cells.",
        )

    def _link_cells(self, outward_if_positive: IntArray) -> bool:
        """Set :attr:`outward`, :attr:`tails` and :attr:`heads` from the orientation. Collective.

        Args:
            outward_if_positive: What :attr:`outward` would be if every orientation were +1.

        Returns:
            Whether no two cells claim the same side of a facet.
        """
        self.outward = outward_if_positive * self.orientation[:, None]
        tails_and_heads = np.full((self.facets.size, 2), GROUND)
        claimed = 2 * self.cell_facets[: self.num_cells] + (self.outward < 0)
        tails_and_heads.ravel()[claimed] = self.cells.owned[:, None]
        self.tails, self.heads = self.facets.combine(tails_and_heads, np.maximum).T
        is_displaced = tails_and_heads.ravel()[claimed] != self.cells.owned[:, None]
        return not anywhere(self.comm, is_displaced.any())

    def _orientation_by_topology(
        self, outward_if_positive: IntArray, jacobian_signs: IntArray
    ) -> IntArray:
        """Return an orientation of the owned cells that spreads along a spanning forest.

        Collective. Each cell is made to agree with its parent in a forest of the dual graph. Each
        tree then takes the sign that agrees with most of its cells' Jacobians.
        """
        facets = self.cell_facets[: self.num_cells].ravel()
        cells = np.repeat(self.cells.owned, outward_if_positive.shape[1])

        def per_owned_facet(values: IntArray, initial: int, combine: np.ufunc) -> IntArray:
            result = np.full(self.facets.size, initial)
            combine.at(result, facets, values)
            return self.facets.combine(result, combine)[: self.facets.layout.size]

        low_cell = per_owned_facet(cells, self.cells.total, np.minimum)
        high_cell = per_owned_facet(cells, 0, np.maximum)
        # This is 1 if a facet would point out of both its cells, or into both: their signs differ.
        signs_differ = np.abs(per_owned_facet(outward_if_positive.ravel(), 0, np.add)) // 2
        inner = np.flatnonzero(low_cell != high_cell)
        forest = spanning_forest(
            Graph(self.cells, self.facets.ids[inner], low_cell[inner], high_cell[inner])
        )
        differs_from_parent = Halo(self.facets.layout, forest.parent_arc).pull(signs_differ)
        flips_from_root = forest.sweep_from_roots(differs_from_parent)
        orientation = 1 - 2 * (flips_from_root & 1)
        votes = forest.tree_sums(orientation * jacobian_signs)
        return np.where(votes < 0, -orientation, orientation).astype(np.int8)


def is_supported(mesh: Mesh) -> bool:
    """Return whether :class:`CellComplex` takes a mesh's type of cells and its dimensions."""
    names = _cell_type_names(mesh)
    return len(names) == 1 and names[0] in _CELL_TYPES and mesh.geometry.dim == mesh.topology.dim


def _cell_type_names(mesh: Mesh) -> list[str]:
    return [cell.name for cell in mesh.topology.entity_types[-1]]


def _check_mesh(mesh: Mesh) -> None:
    """Refuse anything but a supported mesh with finite coordinates. Collective."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"Expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    names = _cell_type_names(mesh)
    if len(names) > 1 or names[0] not in _CELL_TYPES:
        raise ValueError(
            f"Cells of type {' and '.join(names)} are not supported. "
            f"Use a mesh of one of these types: {', '.join(_CELL_TYPES)}."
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
