"""A user's mesh as a duct: its openings, the flow through them, and the stress on its wall."""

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
        inlet_area: The size of the inlet.
    """

    def __init__(self, path: Path, inlet: str | None, outlets: list[str] | None) -> None:
        domain, self._stem = read_mesh(path), path.stem
        self._names = [f"inlet {inlet or ''}", *(f"outlet {name}" for name in outlets or [""])]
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
        self.inlet_area = integrate(1 * self._ds(_INLET))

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
        rate = -self._outflow(flow, _INLET)
        # A duct as long as it is wide would carry about the area times the width.
        if not rate > 1e-12 * self.inlet_area ** (1 + 1 / self._tags.dim):
            fail(
                "No path leads from the inlet to an outlet. Check the groups, and that the mesh's "
                "parts share their nodes."
            )
        flow.x.array[:] /= rate
        return flow

    def report_flows(self, u: fem.Function) -> list[float]:
        """Print and return the flow out of each opening."""
        flows = [self._outflow(u, number) for number in range(_INLET, _INLET + len(self._names))]
        for name, flow in zip(self._names, flows, strict=True):
            say(f"Flow out of the {name.strip()}: {flow: .14e}")
        say(f"Their sum over the inflow: {abs(sum(flows) / flows[0]):.1e}")
        return flows

    def wall_shear_stress(self, u: fem.Function, viscosity: fem.Constant) -> fem.Function:
        """Return the fluid's tangential pull on the wall, as a mean round each of its vertices."""
        n, space = self._normal, fem.functionspace(self.mesh, ("Lagrange", 1, u.ufl_shape))
        traction, v = -2 * viscosity * ufl.sym(ufl.grad(u)) * n, ufl.TestFunction(space)
        sums = []
        for field in (traction - ufl.dot(traction, n) * n, ufl.as_vector([1] * len(u))):
            sums.append(fem.assemble_vector(fem.form(ufl.inner(field, v) * self._ds(_WALL))))
            sums[-1].scatter_reverse(la.InsertMode.add)
        stress = fem.Function(space)
        np.divide(sums[0].array, sums[1].array, out=stress.x.array, where=sums[1].array != 0)
        stress.x.scatter_forward()
        return stress

    def write(self, folder: Path, **fields: fem.Function) -> None:
        """Write the velocity, pressure and wall shear stress for ParaView, and draw them."""
        write_fields(folder / f"{self._stem}.pvd", **fields)
        titled = {name.replace("_", " ").capitalize(): field for name, field in fields.items()}
        if self.mesh.topology.dim == 3:
            plot_on_surface(folder / f"{self._stem}.png", dict(list(titled.items())[1:]))
        else:
            plot_slices(folder / f"{self._stem}.png", dict(list(titled.items())[:2]))
        say(f"Wrote {self._stem}.pvd and {self._stem}.png to {folder}")

    def _outflow(self, u: fem.Function, number: int) -> float:
        return integrate(ufl.dot(u, self._normal) * self._ds(number))
