"""A user's mesh as a duct: its openings, the flow through them, and the stress on its wall."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from dolfinx_divfree import DivFreeSpace, LinearProblem, barycentric_refine, transfer_meshtag
from helpers.console import COMM, fail, say
from helpers.grids import boundary_facets
from helpers.mesh_files import read_mesh
from helpers.results import integrate, write_fields
from helpers.slices import plot_slices
from helpers.surfaces import plot_on_surface

_WALL, _INLET = 0, 1


class Duct:
    """A mesh with an inlet and outlets. All the rest is wall. Every method is collective.

    Attributes:
        mesh: Its barycentric split.
        stem: The name of its file.
        names: Those of its openings, the inlet's first.
        openings: Their measures.
        wall: That of the wall.
        inlet_area: The size of the inlet.
        order: The place of each owned cell, in an order that the partition does not change.
    """

    def __init__(self, path: Path, inlet: str | None, outlets: list[str] | None) -> None:
        domain, self.stem = read_mesh(path), path.stem
        names = f"inlet {inlet or ''}", *(f"outlet {name}" for name in outlets or [""])
        self.names = [name.strip() for name in names]
        pairs = [domain.openings(inlet, outlet) for outlet in outlets or [None]]
        openings, boundary = (
            [pairs[0][0], *(pair[1] for pair in pairs)],
            boundary_facets(domain.mesh),
        )
        numbers = np.full(boundary.size, _WALL, dtype=np.int32)
        for number, facets in enumerate(openings, _INLET):
            numbers[np.isin(boundary, facets)] = number
        if COMM.allreduce(sum(map(len, openings)) - np.count_nonzero(numbers)):
            fail("The outlets share facets. Name each opening once.")
        if not COMM.allreduce(np.count_nonzero(numbers == _WALL)):
            fail("The openings cover the whole boundary. Leave the wall's groups out.")
        tags = mesh.meshtags(domain.mesh, domain.mesh.topology.dim - 1, boundary, numbers)
        self.mesh, *parents = barycentric_refine(domain.mesh)
        self._tags, self._normal = (
            transfer_meshtag(tags, self.mesh, *parents),
            ufl.FacetNormal(self.mesh),
        )
        self._ds = ufl.Measure("ds", domain=self.mesh, subdomain_data=self._tags)
        self.wall, *self.openings = map(self._ds, range(1 + len(names)))
        self._areas = np.array([integrate(1 * ds) for ds in self.openings])
        self.inlet_area, self._forms = self._areas[0], {}
        walls = boundary[numbers == _WALL]
        groups = [
            g for g, own in domain.groups.items() if COMM.allreduce(np.isin(own, walls).any())
        ]
        if groups:
            say(f"Groups with facets on the wall: {', '.join(map(str, groups))}")
        for flag, given, n in (("--inlet", inlet, 0), ("--outlets", outlets, 1)):
            normal = [integrate(each * self.openings[n]) for each in self._normal if not given]
            if normal and np.linalg.norm(normal) < 0.99 * self._areas[n]:
                say(f"warning: The {self.names[n]} is not flat, and may hold wall. Give {flag}.")
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        self.order = self.mesh.topology.original_cell_index[:owned]

    def fingerprint(self) -> np.ndarray:
        """Return some numbers that tell this mesh, its order and its openings from others."""
        cells, dim = np.arange(self.order.size, dtype=np.int32), self.mesh.topology.dim
        corners = self.mesh.geometry.x[mesh.entities_to_geometry(self.mesh, dim, cells)]
        weights = np.sin(1.0 + self.order[:, None] * (dim + 1) + np.arange(dim + 1))
        x = ufl.SpatialCoordinate(self.mesh)
        centres = [integrate(sum(x) * ds) for ds in self.openings]
        return np.r_[COMM.allreduce(np.tensordot(weights, corners)), centres / self._areas]

    def fixed_dofs(self, V: fem.FunctionSpace, inlet: bool = True) -> np.ndarray:
        """Return the dofs on the wall, and by default those on the inlet too."""
        facets = self._tags.indices[self._tags.values <= (_INLET if inlet else _WALL)]
        return fem.locate_dofs_topological(V, self._tags.dim, facets)

    def unit_flow(self, V: fem.FunctionSpace) -> fem.Function:
        """Return the Stokes flow of rate 1 that a uniform pressure on the inlet drives."""
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        V0 = DivFreeSpace(V, [fem.dirichletbc(fem.Function(V), self.fixed_dofs(V, inlet=False))])
        a, L = (
            ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            ufl.inner(-self._normal, v) * self._ds(_INLET),
        )
        flow = LinearProblem(a, L, V0).solve()
        rate = -self.flows(flow)[0]
        # A duct as long as it is wide would carry about the area times the width.
        if not rate > 1e-12 * self.inlet_area ** (1 + 1 / self._tags.dim):
            fail(
                "No path leads from the inlet to an outlet. Check the groups, and that the mesh's "
                "parts share their nodes."
            )
        flow.x.array[:] /= rate
        return flow

    def inlet_nodes(self, V: fem.FunctionSpace) -> np.ndarray:
        """Return the local nodes on the inlet that are not on the wall."""
        return np.setdiff1d(self.fixed_dofs(V), self.fixed_dofs(V, inlet=False))

    def flows(self, u: fem.Function) -> np.ndarray:
        """Return the flow out of each opening."""
        return self._integrals(u, lambda copy: ufl.dot(copy, self._normal))

    def means(self, p: fem.Function) -> np.ndarray:
        """Return a scalar's mean on each opening."""
        return self._integrals(p, lambda copy: copy) / self._areas

    def report_flows(self, u: fem.Function) -> list[float]:
        """Print and return the flow out of each opening."""
        flows = self.flows(u).tolist()
        for name, flow in zip(self.names, flows, strict=True):
            say(f"Flow out of the {name}: {flow: .14e}")
        say(f"Their sum over the inflow: {abs(sum(flows) / flows[0]):.1e}")
        return flows

    def write(self, stem: Path, drawn: list[str], **fields: fem.Function) -> None:
        """Write fields for ParaView, and draw some of them, to files with a stem."""
        write_fields(Path(f"{stem}.pvd"), **fields)
        plot = plot_on_surface if self.mesh.topology.dim == 3 else plot_slices
        plot(Path(f"{stem}.png"), {n.replace("_", " ").capitalize(): fields[n] for n in drawn})
        say(f"Wrote {stem.name}.pvd and {stem.name}.png to {stem.parent}")

    def _integrals(self, field: fem.Function, integrand: Callable) -> np.ndarray:
        """Integrate over each opening, by forms that are compiled once for each element."""
        if (key := field.ufl_element()) not in self._forms:
            copy = fem.Function(field.function_space)
            self._forms[key] = copy, fem.form([integrand(copy) * ds for ds in self.openings])
        copy, forms = self._forms[key]
        copy.x.array[:] = field.x.array
        return COMM.allreduce(np.array([fem.assemble_scalar(each) for each in forms])).real


class WallShear:
    """The fluid's tangential pull on a wall, as a mean round each of its vertices. Collective.

    Attributes:
        on_wall: Marks those among the local vertices.
    """

    def __init__(self, wall: ufl.Measure, u: fem.Function, viscosity: fem.Constant) -> None:
        msh = u.function_space.mesh
        self._spaces = [fem.functionspace(msh, ("Lagrange", 1, s)) for s in (u.ufl_shape, ())]
        n, v = ufl.FacetNormal(msh), ufl.TestFunction(self._spaces[0])
        traction = -2 * viscosity * ufl.sym(ufl.grad(u)) * n
        self._form = fem.form(ufl.inner(traction - ufl.dot(traction, n) * n, v) * wall)
        self._areas = _sums(fem.form(ufl.inner(ufl.as_vector([1] * len(u)), v) * wall))
        self.on_wall = self._areas[:: len(u)] != 0

    def __call__(self) -> fem.Function:
        """Return the stress of the present velocity. It is zero off the wall."""
        stress = self.vectors()
        np.divide(_sums(self._form), self._areas, out=stress.x.array, where=self._areas != 0)
        return stress

    def vectors(self) -> fem.Function:
        """Return zero vectors at the vertices."""
        return fem.Function(self._spaces[0])

    def scalars(self) -> fem.Function:
        """Return zero scalars at the vertices."""
        return fem.Function(self._spaces[1])


def _sums(form: fem.Form) -> np.ndarray:
    (vector := fem.assemble_vector(form)).scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()
