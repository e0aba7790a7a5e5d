"""Joining opposite faces of a mesh."""

import basix
import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_divfree._arrays import FloatArray, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import compat, geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.meshes import (
    input_order,
    mesh_in_place,
    original_cells,
    ranks_across,
)
from dolfinx_divfree._meshes.matching import Boundary
from dolfinx_divfree._meshes.seams import Nodes
from dolfinx_divfree._meshes.tags import SOURCES
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.exchange import gather

type Match = tuple[IntArray, IntArray, IntArray]


@collective
def periodic_mesh(mesh: Mesh, translations: npt.ArrayLike) -> Mesh:
    """Return the mesh with the facets joined that each translation maps onto each other.

    Collective. Every space on the result is periodic. Each cell keeps its place, its rank and its
    ``original_cell_index``, and there are ghost cells if ``mesh`` has them. A facet that faces no
    other stays on the boundary. :func:`transfer_meshtag` carries tags over.

    A file keeps the cells but not the join. After reading the mesh back, call this on it again.

    Args:
        mesh: Its faces must match to a millionth of an edge; the copy is moved to match exactly. It
            needs three cells along each translation.
        translations: One vector for each periodic direction, by row.
    """
    complex = CellComplex(mesh)
    shifts, nodes = _checked(complex, translations), Nodes(complex)
    boundary, precision = Boundary.of(complex, nodes, shifts), float(np.finfo(nodes.x.dtype).eps)
    matches = [boundary.match(shift, precision) for shift in shifts]
    vertices = _joined_vertices(complex, nodes, boundary, matches)

    ranks = ranks_across(complex)
    for sources, images, _ in matches if ranks is not None else ():
        for here, there in ((sources, images), (images, sources)):
            mine = complex.cells.owns(boundary.cells[here])
            at = boundary.cells[here[mine]] - complex.cells.start, boundary.sides[here[mine]]
            ranks[at] = complex.cells.owner(boundary.cells[there[mine]])  # type: ignore[index]
    x = nodes.x + _snaps(complex, nodes, boundary, matches, shifts).astype(nodes.x.dtype)
    names = mesh.geometry.input_global_indices[: len(x)]
    joined = mesh_in_place(mesh, nodes.of_cells, x, ranks, vertices, names, original_cells(complex))
    joined.topology.create_connectivity(complex.dim - 1, complex.dim)
    SOURCES[joined] = compat.unwrapped(mesh.topology), input_order(joined)
    return joined


def _checked(complex: CellComplex, translations: npt.ArrayLike) -> FloatArray:
    try:
        shifts = np.atleast_2d(np.asarray(translations, dtype=float))
    except (TypeError, ValueError):
        shifts = np.empty((0, 0))
    dim = complex.dim
    fits = shifts.ndim == 2 and shifts.shape[1] in (dim, 3) and not shifts[:, dim:].any()
    require(
        complex.comm,
        fits and shifts.size and np.isfinite(shifts).all() and shifts.any(axis=1).all(),
        f"translations must list vectors of {dim} finite numbers, none of them zero, as in "
        f"{np.eye(dim, dtype=int)[:2].tolist()}.",
    )
    return np.asarray(complex.comm.bcast(shifts[:, :dim]))


def _joined_vertices(
    complex: CellComplex, nodes: Nodes, boundary: Boundary, matches: list[Match]
) -> IntArray:
    """Return the node that stands for each corner of each owned cell, if no edges merge wrongly."""
    pairs = [
        [boundary.vertices[sources], boundary.vertices[images[:, None], turns]]
        for sources, images, turns in matches
    ]
    names, ends = np.unique(np.concatenate(pairs, axis=1), return_inverse=True)
    ends = ends.reshape(2, -1).astype(np.int32)
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (names.size,) * 2)
    component = csgraph.connected_components(graph, directed=False)[1]
    lowest = names[np.unique(component, return_index=True)[1]][component]
    place = np.minimum(np.searchsorted(names, nodes.vertices), names.size - 1)
    is_joined = names[place] == nodes.vertices
    vertices = np.where(is_joined, lowest[place], nodes.vertices)

    # DOLFINx knows an edge by its ends, so edges that share both must be copies of one.
    cells = np.flatnonzero(is_joined.any(axis=1))
    edges = np.array(basix.topology(complex.reference.type)[1])
    ends, x = vertices[cells][:, edges], geometry.node_coordinates(complex.mesh, cells)[:, edges]
    vectors = (x[:, :, 1] - x[:, :, 0]) * np.sign(ends[..., 1:] - ends[..., :1])
    on_seam = is_joined[cells][:, edges].any(axis=2)
    ends, vectors = (gather(complex.comm, each[on_seam]) for each in (np.sort(ends), vectors))
    _, first, edge = np.unique(ends @ [ends.max() + 1, 1], return_index=True, return_inverse=True)
    differ = np.abs(vectors - vectors[first[edge]]).max(axis=1) > 0.1 * np.abs(vectors).max(axis=1)
    require(
        complex.comm,
        np.diff(np.sort(vertices[cells])).all() and not differ.any(),
        "The mesh is too coarse to join: two of its edges would have the same ends. It needs three "
        "cells or more along each translation. Refine it, and join it then.",
    )
    return vertices


def _snaps(
    complex: CellComplex, nodes: Nodes, boundary: Boundary, matches: list[Match], shifts: FloatArray
) -> FloatArray:
    """Return the move of each owned node that makes the faces match to round-off."""
    names, first, ids = np.unique(boundary.nodes, return_index=True, return_inverse=True)
    given = boundary.corners.reshape(-1, complex.dim)[first]
    x, ids = given.copy(), ids.reshape(boundary.nodes.shape)
    for (sources, images, turns), shift in zip(matches, shifts, strict=True):
        x[ids[images[:, None], turns]] = x[ids[sources]] + shift
    numbering, dim = nodes.numbering, complex.dim
    moves, mine = np.zeros((numbering.size, dim)), numbering.layout.owns(names)
    moves[names[mine] - numbering.layout.start] = (x - given)[mine]
    if geometry.is_affine(complex.mesh) and (x != given).any():
        # The centre of a split cell must stay the mean of its corners.
        cells = geometry.cell_nodes(complex.mesh)[: complex.num_cells]
        sums = np.zeros((numbering.size, dim + 1))
        np.add.at(
            sums,
            cells,
            np.c_[numbering.update(moves)[cells].sum(axis=1), np.ones(len(cells))][:, None],
        )
        centres = (numbering.combine(sums)[:, -1] == dim + 1) & ~np.isin(numbering.ids, names)
        moves[centres] = sums[centres, :-1] / (dim * (dim + 1))
    return moves[: numbering.layout.size]
