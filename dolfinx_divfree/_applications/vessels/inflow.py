"""The velocity on an inlet that carries a given flow rate.

An inlet may have several pieces, such as the ends of two veins. They share the rate as they do in
the Stokes flow that one pressure on all of them drives. Within each piece the fluid enters along
the piece's own normal, and each harmonic of the rate has Womersley's profile.
"""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_divfree._applications.vessels import measures
from dolfinx_divfree._applications.vessels.scalars import finite, positive
from dolfinx_divfree._applications.vessels.waveform import Waveform
from dolfinx_divfree._applications.vessels.womersley import CrossSection
from dolfinx_divfree._arrays import SCALAR, IntArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.messages import anywhere
from dolfinx_divfree._problems.linear import LinearProblem
from dolfinx_divfree._spaces.divfree import DivFreeSpace

_LEAST_FLATNESS = 0.25
"""The least length of a piece's mean normal. A hemisphere's is 0.5, and a closed surface's 0."""
_LEAST_CONDUCTANCE = 1e-12
"""The least flow that a unit pressure drives, over that in a duct as long as the inlet is wide."""


class Inflow:
    """The velocity on an inlet, for a flow rate that is constant or periodic. Collective.

    A periodic rate gets Womersley's profile for the inlet's own shape, and a constant one the
    profile of :attr:`stokes_flow`. An inlet of several pieces shares its rate as that flow does,
    and each piece has its own normal. For several rates, make one ``Inflow`` for each.

    Args:
        V: The velocity's vector Lagrange space, on a split mesh.
        inlet: Its measure, such as ``ds(2)``.
        outlets: That of each outlet. Where the inlet meets any other boundary, the speed is zero.
        rate: The volume that enters in a unit of time.
        kinematic_viscosity: The viscosity over the density. A constant rate needs none.

    Attributes:
        bc: The condition on the inlet, for :class:`DivFreeSpace`. It has the values of time 0 until
            :meth:`update` is called.
        stokes_flow: The Stokes flow of rate 1 that a uniform pressure on this inlet drives out of
            the outlets, with no slip on the rest of the boundary. It is a start for a time loop.
    """

    @collective
    def __init__(
        self,
        V: fem.FunctionSpace,
        inlet: ufl.Measure,
        outlets: Sequence[ufl.Measure],
        rate: Waveform | float,
        kinematic_viscosity: float | None = None,
    ) -> None:
        measures.require_velocities(V, "Inflow")
        if not (isinstance(rate, Waveform) or (isinstance(rate, Real) and math.isfinite(rate))):
            raise ValueError(f"rate must be a Waveform or a finite number, not {rate!r}.")
        self._rate = rate
        self._comm = V.mesh.comm
        on_inlet, on_wall = _nodes_of_inlet_and_wall(V, inlet, outlets)
        self.stokes_flow = _unit_stokes_flow(V, inlet, on_wall)
        self._velocity = fem.Function(V, dtype=SCALAR)
        self.bc = fem.dirichletbc(self._velocity, on_inlet)
        if isinstance(rate, Waveform):
            section = CrossSection(V, inlet, np.setdiff1d(on_inlet, on_wall))
            name = "kinematic_viscosity, the viscosity over the density,"
            self._find_profiles(section, rate, positive(kinematic_viscosity, name))
        self.update(0.0)

    def rate(self, time: float) -> float:
        """Return the flow rate at a time. Not collective."""
        return self._rate(time) if isinstance(self._rate, Waveform) else float(self._rate)

    def update(self, time: float) -> None:
        """Give :attr:`bc` the values of a time. Collective."""
        time, values = finite(time, "time"), self._velocity.x.array
        if not isinstance(self._rate, Waveform):
            values[:] = self._rate * self.stokes_flow.x.array
            return
        amplitudes = self._rate.harmonics * np.exp(1j * self._frequencies * time)
        # The last profile takes all higher harmonics, so that the rate is exact.
        amplitudes[-1] += self._rate(time) - amplitudes.sum().real
        speeds = (amplitudes @ self._profiles).real
        values.reshape(-1, self._axes.shape[1])[self._nodes] = speeds[:, None] * self._axes
        self._velocity.x.scatter_forward()

    def _find_profiles(self, section: CrossSection, waveform: Waveform, viscosity: float) -> None:
        """Find each node's axis, and its speed for a unit amplitude of each harmonic."""
        normals = section.normals
        mean_normals = section.pieces.over_groups(normals)
        lengths = np.linalg.norm(mean_normals, axis=1)
        areas = section.pieces.over_groups(np.linalg.norm(normals, axis=1))
        require(
            self._comm,
            (lengths > _LEAST_FLATNESS * areas).all(),
            "A piece of the inlet curves right round, so it has no one direction for Womersley's "
            "profile. Give its flat parts as inlets of their own, or give a constant rate.",
        )
        self._nodes = section.nodes
        self._axes = -mean_normals / lengths[:, None]
        steady = self.stokes_flow.x.array.real.reshape(-1, normals.shape[1])[self._nodes]
        shares = section.pieces.over_groups(-(steady * normals).sum(axis=1))

        self._frequencies = 2 * np.pi / waveform.period * np.arange(waveform.harmonics.size)
        fluxes = -(self._axes * normals).sum(axis=1)
        self._profiles = shares * section.profiles(self._frequencies, viscosity, fluxes)


def _nodes_of_inlet_and_wall(
    V: fem.FunctionSpace, inlet: ufl.Measure, outlets: Sequence[ufl.Measure]
) -> tuple[IntArray, IntArray]:
    """Return the local nodes on the inlet, and those on the boundary that is no opening."""
    mesh = V.mesh
    openings = [measures.facets_of(mesh, inlet, "the inlet")]
    openings += measures.facets_of_outlets(mesh, outlets)
    measures.require_apart(mesh, openings)
    wall = np.setdiff1d(measures.boundary_facets(mesh), np.concatenate(openings))
    on_inlet, on_wall = (
        fem.locate_dofs_topological(V, mesh.topology.dim - 1, each) for each in (openings[0], wall)
    )
    return on_inlet, on_wall


def _unit_stokes_flow(V: fem.FunctionSpace, inlet: ufl.Measure, on_wall: IntArray) -> fem.Function:
    """Return the Stokes flow of rate 1 that a uniform pressure on the inlet drives."""
    if not anywhere(V.mesh.comm, on_wall.size):
        raise ValueError("The openings cover the whole boundary. Leave the wall's tags out.")
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    V0 = DivFreeSpace(V, [fem.dirichletbc(fem.Function(V, dtype=SCALAR), on_wall)])
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    flow = LinearProblem(a, ufl.inner(-n, v) * inlet, V0).solve()
    assert isinstance(flow, fem.Function)
    one = fem.Constant(V.mesh, SCALAR(1))
    forms = fem.form([-ufl.dot(flow, n) * inlet, one * inlet], dtype=SCALAR)
    rate, area = measures.integrals(forms)
    if not rate > _LEAST_CONDUCTANCE * area ** (1 + 1 / (V.mesh.topology.dim - 1)):
        raise ValueError(
            "No path leads from the inlet to an outlet. Check the tags, and that the mesh's parts "
            "share their nodes."
        )
    flow.x.array[:] /= rate
    return flow
