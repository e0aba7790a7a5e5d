"""A user's mesh, with its groups of facets and cells."""

from dataclasses import dataclass, field
from pathlib import Path

import basix.ufl
import numpy as np
from dolfinx import mesh

from helpers import meshio_formats, msh_format
from helpers.console import COMM, fail, on_first_rank
from helpers.grids import boundary_facets, bounding_box
from helpers.raw_mesh import SHAPES, Group, flattened


@dataclass(frozen=True)
class Domain:
    """A mesh, and the owned facets and cells of each group."""

    mesh: mesh.Mesh
    groups: dict[Group, np.ndarray]
    cell_groups: dict[Group, np.ndarray] = field(default_factory=dict)

    def facets(self, group: str, inside: bool = False) -> np.ndarray:
        """Return a group's owned facets on the boundary, or ``inside`` the mesh too. Collective."""
        facets = _named(self.groups, group, "facets")
        facets = facets if inside else np.intersect1d(facets, boundary_facets(self.mesh))
        if not COMM.allreduce(facets.size):
            fail(f"The group {group!r} has no facet on the boundary. Choose one that has.")
        return facets

    def cells(self, group: str) -> np.ndarray:
        """Return the owned cells of a group, or "all" of them."""
        if group == "all" and not any(each.name == group for each in self.cell_groups):
            return np.arange(self.mesh.topology.index_map(self.mesh.topology.dim).size_local)
        return _named(self.cell_groups, group, "cells")

    def openings(self, inlet: str | None, outlet: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Return two groups; by default, the two ends of the boundary in x. Collective."""
        msh, boundary = self.mesh, boundary_facets(self.mesh)
        x = mesh.compute_midpoints(msh, msh.topology.dim - 1, boundary)[:, 0]
        low, high = (corner[0] for corner in bounding_box(msh))
        named = [None if group is None else self.facets(group) for group in (inlet, outlet)]
        ends = []
        for facets, other, distance in zip(named, named[::-1], (x - low, high - x), strict=True):
            if facets is None:
                distance = np.where(
                    np.isin(boundary, [] if other is None else other), np.inf, distance
                )
                nearest = min(COMM.allgather(distance.min(initial=np.inf)))
                # A flat end is taken as it is; a round one to a tenth of the length.
                flat = nearest < 1e-9 * (high - low)
                facets = boundary[distance < nearest + (1e-9 if flat else 0.1) * (high - low)]
            ends.append(facets)
        if COMM.allreduce(np.intersect1d(*ends).size) or not all(
            COMM.allreduce(e.size) for e in ends
        ):
            fail("The inlet and the outlet must be two separate parts of the boundary.")
        return ends[0], ends[1]


def read_mesh(path: Path) -> Domain:
    """Read a file on the first rank, and distribute it. Collective."""
    known, points, cells = on_first_rank(lambda: _load(path)) or (None, None, None)
    shape, degree, groups, sets, regions = COMM.bcast(known)
    dim = SHAPES[shape][0]
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(dim,))
    if COMM.rank:
        points, cells = np.empty((0, dim)), np.empty((0, element.dim // dim), dtype=np.int64)
    msh = mesh.create_mesh(COMM, cells, element, points)

    # Matching by vertices passes over tagged elements that are no facets of the mesh.
    boundary, count = boundary_facets(msh), len(basix.topology(msh.basix_cell())[-2][0])
    owned = np.arange(msh.topology.index_map(dim - 1).size_local, dtype=np.int32)
    nodes = mesh.entities_to_geometry(msh, dim - 1, owned)[:, :count]
    vertices = np.asarray(msh.geometry.input_global_indices, dtype=np.int64)[nodes]
    facets = {
        group: boundary[np.isin(vertices[boundary], each).all(axis=1)]
        for group, each in sets.items()
    }
    for group, parts in groups.items():
        listed = np.vstack([vertices[:0], *(each for each in parts if each.shape[1] == count)])
        near = owned[np.isin(vertices, listed).all(axis=1)]
        facets[group] = near[np.isin(_keys(vertices[near]), _keys(listed))]
    order = sorted(facets, key=lambda group: (group.number is None, group.number or 0))
    origin = msh.topology.original_cell_index[: msh.topology.index_map(dim).size_local]
    cell_groups = {group: np.flatnonzero(np.isin(origin, each)) for group, each in regions.items()}
    return Domain(msh, {group: facets[group] for group in order}, cell_groups)


def _named(groups: dict[Group, np.ndarray], group: str, kind: str) -> np.ndarray:
    """Return the entities of the groups with a name, or else with a number."""
    found = [each for each in groups if each.name == group]
    found = found or [each for each in groups if str(each.number) == group]
    if not found:
        known = ", ".join(map(str, groups))
        cure = f"Its groups are {known}." if known else "It has none: drop the flag."
        fail(f"The mesh has no group of {kind} {group!r}. {cure}")
    return np.unique(np.concatenate([groups[each] for each in found]))


def _load(path: Path) -> tuple:
    """Return what all ranks need to know, then the points that the cells use, and the cells."""
    try:
        if not path.is_file():
            raise ValueError("there is no such file")
        if not path.stat().st_size:
            raise ValueError("it is empty; export it again")
        if path.suffix.lower() not in (".msh", *meshio_formats.FORMATS):
            raise ValueError(
                f"its name must end in one of .msh, {', '.join(meshio_formats.FORMATS)}"
            )
        raw = (msh_format if path.suffix.lower() == ".msh" else meshio_formats).read(path)
        shape, cells = raw.cells()
        used = np.unique(cells)
        if not np.isfinite(raw.points[used]).all() or raw.points.shape[1] < raw.dim:
            raise ValueError("its coordinates are missing or not finite")
        points = flattened(raw.points[used]) if raw.dim == 2 else raw.points[used]
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
    number = np.full(len(raw.points) + 1, -1)
    number[used] = np.arange(used.size)
    groups = {
        group: [number.take(each, mode="clip") for each in parts]
        for group, parts in raw.groups(raw.dim - 1).items()
    }
    sets = {group: number.take(nodes, mode="clip") for group, nodes in raw.node_sets.items()}
    keys = _keys(cells[:, : SHAPES[shape][1]])
    regions = {
        group: np.flatnonzero(np.isin(keys, _keys(np.vstack(parts).astype(np.int64))))
        for group, parts in raw.groups(raw.dim).items()
    }
    return (shape, SHAPES[shape][2][cells.shape[1]], groups, sets, regions), points, number[cells]


def _keys(vertices: np.ndarray) -> np.ndarray:
    """Return one value for each row, whatever its order."""
    return np.ascontiguousarray(np.sort(vertices, axis=1)).view(f"V{8 * vertices.shape[1]}").ravel()
