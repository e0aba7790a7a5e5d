"""A user's mesh as a duct: its openings, its wall, and the flow through them."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_divfree import barycentric_refine, transfer_meshtag
from helpers.console import COMM, fail, say
from helpers.grids import boundary_facets
from helpers.mesh_files import Domain, read_mesh
from helpers.results import integrate, write_fields
from helpers.slices import plot_slices
from helpers.surfaces import plot_on_surface

_WALL = 0
"""The tag of the wall. The openings count on from it, the inlets first."""
_FLAT = 0.99
"""The least length of the mean normal of an opening that is guessed."""


class Duct:
    """A mesh with inlets and outlets. All the rest is wall. Every method is collective.

    Attributes:
        mesh: Its barycentric split.
        stem: The name of its file.
        names: Those of its openings, the inlets first.
        inlets: Their measures.
        all_inlets: One measure for them all.
        outlets: Those of the outlets.
        wall: That of the wall.
        areas: The size of each opening.
        order: The place of each owned cell, in an order that the partition does not change.
    """

    def __init__(self, path: Path, inlets: list[str] | None, outlets: list[str] | None) -> None:
        """Take the names of the groups. By default the openings are the two ends in x."""
        domain, self.stem = read_mesh(path), path.resolve().stem if path.is_dir() else path.stem
        self.names = [f"inlet {name}".strip() for name in inlets or [""]]
        num_inlets = len(self.names)
        self.names += [f"outlet {name}".strip() for name in outlets or [""]]
        tags = _tagged_boundary(domain, inlets, outlets)
        self.mesh, *parents = barycentric_refine(domain.mesh)
        self._tags = transfer_meshtag(tags, self.mesh, *parents)
        self._normal = ufl.FacetNormal(self.mesh)
        ds = ufl.Measure("ds", domain=self.mesh, subdomain_data=self._tags)
        self.wall, *self._openings = map(ds, range(1 + len(self.names)))
        self.inlets, self.outlets = self._openings[:num_inlets], self._openings[num_inlets:]
        self.all_inlets = ds(tuple(range(1, 1 + num_inlets)))
        self.areas = np.array([integrate(1 * each) for each in self._openings])
        self._forms = {}
        for flag, given, n in (("--inlet", inlets, 0), ("--outlets", outlets, num_inlets)):
            if not given and self._flatness(n) < _FLAT:
                groups = ", ".join(map(str, domain.groups))
                cure = f"one of {groups}" if groups else "a group, after adding groups to the file"
                fail(
                    f"The mesh's end in x is not flat, so it is no {self.names[n]} to go by. Give "
                    f"{flag} with {cure}."
                )
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        self.order = self.mesh.topology.original_cell_index[:owned]

    def fingerprint(self) -> np.ndarray:
        """Return some numbers that tell this mesh, its order and its openings from others."""
        cells, dim = np.arange(self.order.size, dtype=np.int32), self.mesh.topology.dim
        corners = self.mesh.geometry.x[mesh.entities_to_geometry(self.mesh, dim, cells)]
        weights = np.sin(1.0 + self.order[:, None] * (dim + 1) + np.arange(dim + 1))
        x = ufl.SpatialCoordinate(self.mesh)
        centres = [integrate(sum(x) * ds) for ds in self._openings]
        return np.r_[COMM.allreduce(np.tensordot(weights, corners)), centres / self.areas]

    def no_slip(self, V: fem.FunctionSpace) -> fem.DirichletBC:
        """Return the condition on the wall."""
        dofs = fem.locate_dofs_topological(V, self._tags.dim, self._tags.find(_WALL))
        return fem.dirichletbc(fem.Function(V), dofs)

    def flows(self, u: fem.Function) -> np.ndarray:
        """Return the flow out of each opening."""
        return self._integrals(u, lambda copy: ufl.dot(copy, self._normal))

    def means(self, p: fem.Function) -> np.ndarray:
        """Return a scalar's mean on each opening."""
        return self._integrals(p, lambda copy: copy) / self.areas

    def report_flows(self, u: fem.Function) -> list[float]:
        """Print and return the flow out of each opening."""
        flows = self.flows(u).tolist()
        for name, flow in zip(self.names, flows, strict=True):
            say(f"Flow out of the {name}: {flow: .14e}")
        say(f"Their sum over the inflow: {abs(sum(flows) / sum(flows[: len(self.inlets)])):.1e}")
        return flows

    def write(self, stem: Path, drawn: list[str], **fields: fem.Function) -> None:
        """Write fields for ParaView, and draw some of them, to files with a stem."""
        write_fields(Path(f"{stem}.pvd"), **fields)
        plot = plot_on_surface if self.mesh.topology.dim == 3 else plot_slices
        plot(Path(f"{stem}.png"), {n.replace("_", " ").capitalize(): fields[n] for n in drawn})
        say(f"Wrote {stem.name}.pvd and {stem.name}.png to {stem.parent}")

    def _flatness(self, n: int) -> float:
        """Return the length of an opening's mean normal."""
        normal = [integrate(each * self._openings[n]) for each in self._normal]
        return np.linalg.norm(normal) / self.areas[n]

    def _integrals(self, field: fem.Function, integrand: Callable) -> np.ndarray:
        """Integrate over each opening, by forms that are compiled once for each element."""
        if (key := field.ufl_element()) not in self._forms:
            copy = fem.Function(field.function_space)
            self._forms[key] = copy, fem.form([integrand(copy) * ds for ds in self._openings])
        copy, forms = self._forms[key]
        copy.x.array[:] = field.x.array
        return COMM.allreduce(np.array([fem.assemble_scalar(each) for each in forms])).real


def _tagged_boundary(
    domain: Domain, inlets: list[str] | None, outlets: list[str] | None
) -> mesh.MeshTags:
    """Return tags on the whole boundary, for the wall and for each opening. Collective."""
    named = [[domain.facets(name) for name in names or []] for names in (inlets, outlets)]
    ends = domain.ends(*(np.concatenate(groups) if groups else None for groups in named))
    openings = [
        facets for groups, end in zip(named, ends, strict=True) for facets in groups or [end]
    ]
    boundary = boundary_facets(domain.mesh)
    numbers = np.full(boundary.size, _WALL, dtype=np.int32)
    for number, facets in enumerate(openings, _WALL + 1):
        numbers[np.isin(boundary, facets)] = number
    if COMM.allreduce(sum(map(len, openings)) - np.count_nonzero(numbers)):
        fail("The openings share facets. Name each of them once.")
    walls = boundary[numbers == _WALL]
    if not COMM.allreduce(walls.size):
        fail("The openings cover the whole boundary. Leave the wall's groups out.")
    groups = [g for g, own in domain.groups.items() if COMM.allreduce(np.isin(own, walls).any())]
    if groups:
        say(f"Groups with facets on the wall: {', '.join(map(str, groups))}")
    return mesh.meshtags(domain.mesh, domain.mesh.topology.dim - 1, boundary, numbers)
