"""The groups of a user's mesh that flags name."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from dolfinx import mesh

from dolfinx_divfree import io
from helpers.console import COMM, fail, refusals
from helpers.grids import boundary_facets, bounding_box


@dataclass(frozen=True)
class Group:
    """A group's number, and any name."""

    number: int
    name: str | None

    def __str__(self) -> str:
        """Return the number, with any name in brackets."""
        return f"{self.number} ({self.name})" if self.name else str(self.number)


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
        return self.ends(*(None if name is None else self.facets(name) for name in (inlet, outlet)))

    def ends(
        self, inlet: np.ndarray | None, outlet: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do the same for two sets of facets. Collective."""
        msh, boundary = self.mesh, boundary_facets(self.mesh)
        x = mesh.compute_midpoints(msh, msh.topology.dim - 1, boundary)[:, 0]
        low, high = (corner[0] for corner in bounding_box(msh))
        named = inlet, outlet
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
    """Read a file, or end with one line. Collective."""
    with refusals():
        data = io.read_mesh(path, COMM)
    names = {each: re.sub(r" \(\dD.*\)$", "", name) for name, each in data.physical_groups.items()}

    def groups(tags: mesh.MeshTags | None) -> dict[Group, np.ndarray]:
        if tags is None:
            return {}
        owned = tags.topology.index_map(tags.dim).size_local
        found = {Group(n, names.get((tags.dim, n))): tags.find(n) for n in tags.numbers.tolist()}
        return {group: entities[entities < owned] for group, entities in found.items()}

    return Domain(data.mesh, groups(data.facet_tags), groups(data.cell_tags))


def _named(groups: dict[Group, np.ndarray], group: str, kind: str) -> np.ndarray:
    """Return the entities of the groups with a name, or else with a number."""
    found = [each for each in groups if each.name == group]
    found = found or [each for each in groups if str(each.number) == group]
    if not found:
        known = ", ".join(map(str, groups))
        cure = f"Its groups are {known}." if known else "It has none: drop the flag."
        fail(f"The mesh has no group of {kind} {group!r}. {cure}")
    return np.unique(np.concatenate([groups[each] for each in found]))
