"""Estimates of how far each vibration frequency is from its limit, as the degrees grow.

Both media are measured by the *gap* between a frequency and that of a neighbouring degree. No
second eigenproblem is solved for that. At a corner the error falls about like ``degree^-2``, which
relates it to the gap.

- **The solid.** A mode's forces ``f`` deflect it by ``K^-1 f``, and the work ``f^H K^-1 f`` is
  proportional to ``1 / omega^2``. So the gap takes one solve at the other degree, for those forces.
- **The fluid.** The kinetic energy of a mode is proportional to ``1 / omega^2`` too. So the gap
  takes one solve at the next degree, for the same motion of the boundary.

A fluid also has an estimate that needs no solve. Its true displacement is smooth, whereas a
Raviart-Thomas field ``u`` jumps between cells. As in Zienkiewicz and Zhu's estimator, a continuous
field ``R u`` is recovered by averaging ``u`` at the Lagrange nodes, and ``u - R u`` stands for the
error. For a mode of unit modal mass, that gives::

    |delta omega| / omega = 1/2 integral of rho |u - R u|^2
"""

import numpy as np
from dolfinx import fem

from dolfinx_divfree._applications.hydroelastic.fluid import Fluid
from dolfinx_divfree._applications.hydroelastic.shapes import ModeShapes
from dolfinx_divfree._applications.hydroelastic.solid import DegreeTransfer
from dolfinx_divfree._applications.hydroelastic.stiffness import Stiffness
from dolfinx_divfree._arrays import Array, FloatArray, accumulate, by_row
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.reference.polynomials import quadrature
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import Numbering

_WHOLE_WORK_ERROR = 1e-2
"""The relative error of a solve by iteration for a mode's whole force. Its work has the square."""
_ADDED_WORK_ERROR = 0.15
"""The same for the part of that force which a degree leaves unbalanced."""
_LEAST_WORK = 1e-12
"""The least share of a mode's work that a lower degree is taken to do."""


def errors_from_lower_degree(modes: ModeShapes, lower: Stiffness) -> FloatArray:
    """Return the solid's part of each frequency's relative error, by the gap below. Collective.

    This is cheap, and errs on the high side: on a smooth mode, by a factor of ten or more.
    """
    stiffness = modes.pencil.solid_stiffness
    assert stiffness is not None
    solid = stiffness.solid
    forces = _elastic_forces(stiffness, modes.solid_dofs)
    lower_forces = DegreeTransfer(lower.solid, solid).restrict(forces)
    lower_work = _work(lower, lower_forces, lower.solve(lower_forces, _WHOLE_WORK_ERROR))
    lost = (_work(stiffness, forces, modes.solid_dofs) - lower_work) / modes.frequencies**2
    gaps = np.clip(1 - lost, _LEAST_WORK, 1) ** -0.5 - 1
    return np.asarray(gaps / ((solid.degree / lower.solid.degree) ** 2 - 1))


def errors_from_higher_degree(modes: ModeShapes, higher: Stiffness, may_lock: bool) -> FloatArray:
    """Return the solid's part of each frequency's relative error, by the gap above. Collective.

    The solve is for the forces that the modes leave unbalanced at the higher degree. At degree 2
    one multigrid cycle finds most of their work, unless the solid ``may_lock``.
    """
    assert modes.pencil.solid is not None
    solid = higher.solid
    squares = modes.frequencies**2
    dofs = DegreeTransfer(modes.pencil.solid, solid).prolong(modes.solid_dofs)
    residuals = squares[:, None] * by_row(solid.momentum)(dofs) - _elastic_forces(higher, dofs)
    if modes.pencil.fluid:
        fluid = modes.pencil.fluid.wetting(solid)
        loads = zip(squares[:, None] * modes.momenta, modes.pressures, strict=True)
        residuals += np.array([fluid.load_on_solid(*load) for load in loads])
    residuals *= solid.free
    if solid.degree == 2 and not may_lock:
        gains = higher.precondition(residuals)
    else:
        gains = higher.solve(residuals, _ADDED_WORK_ERROR)
    gained = _work(higher, residuals, gains) / squares
    gaps = np.sqrt(1 + np.abs(gained)) - 1
    return _from_gap_above(gaps, modes.pencil.solid.degree)


def errors_from_higher_fluid(modes: ModeShapes, higher: Fluid) -> FloatArray:
    """Return the fluid's part of each frequency's relative error, by the gap above. Collective."""
    fluid = modes.pencil.fluid
    assert fluid is not None
    higher = higher.wetting(modes.pencil.solid)
    higher.solver.rtol = _WHOLE_WORK_ERROR
    targets = [
        higher.targets_like(fluid.dofs.function(u), dofs)
        for u, dofs in zip(modes.displacements, modes.solid_dofs, strict=True)
    ]
    changes = higher.kinetic_energies(*higher.solver.minimise(targets))
    changes -= fluid.kinetic_energies(modes.displacements, modes.momenta)
    gaps = np.abs(np.maximum(1 + changes, _LEAST_WORK) ** 0.5 - 1)
    return _from_gap_above(gaps, fluid.dofs.degree)


def _from_gap_above(gaps: FloatArray, degree: int) -> FloatArray:
    """Return the errors at a degree, given their gaps to the next.

    The ratio of the two is 1 on a smooth mode. At the sharpest corner it is about
    ``(3 + 2 degree) / 4``, and this takes a value between. A large gap is that of locking, most of
    which the next degree undoes.
    """
    return np.asarray(gaps + degree / 4 * gaps / (1 + gaps))


def _elastic_forces(stiffness: Stiffness, dofs: Array) -> Array:
    """Return the forces that hold some displacements, without those of the pinning terms."""
    return stiffness.apply(dofs) - stiffness.solid.pinning_terms * dofs


def _work(stiffness: Stiffness, forces: Array, dofs: Array) -> FloatArray:
    """Return the work of each row of forces on its row of displacements. Collective."""
    comm = stiffness.solid.layout.comm
    return np.asarray(allreduce(comm, (forces.conj() * dofs).real.sum(axis=1)))


def errors_by_recovery(dofs: FluxDofs, masses: FloatArray, displacements: Array) -> FloatArray:
    """Return the fluid's part of each frequency's relative error, with no solve. Collective.

    This errs on the low side: at a corner, by a factor of up to about five.

    Args:
        dofs: The fluid's RT space, on a mesh with no ghost cells.
        masses: The mass of each of its cells.
        displacements: The local dofs of modes of unit modal mass, by row.
    """
    mesh = dofs.complex.mesh
    dim = dofs.complex.dim
    lagrange = fem.functionspace(mesh, ("Lagrange", dofs.degree))
    element = lagrange.ufl_element().basix_element
    cell_nodes = lagrange.dofmap.list
    nodes = Numbering.of(dofs.comm, lagrange.dofmap.index_map)

    # The sum of the squares of this table times nodal values is a field's mean square in a cell.
    points, weights = quadrature(dofs.complex.reference.type, 2 * dofs.degree)
    root_weights = np.sqrt(weights / weights.sum())
    weighted_table = root_weights[:, None] * element.tabulate(0, points)[0, ..., 0]

    # The RT basis at the Lagrange nodes, and the Piola map there: (cells, nodes, dim, dim).
    reference_basis = dofs.element.tabulate(0, element.points)[0]
    jacobian = geometry.jacobians(mesh, slice(None), element.points)
    piola = (jacobian / geometry.determinants(jacobian)).transpose(2, 3, 0, 1)

    # The average at a node weighs each cell by its mass.
    shares = masses.repeat(cell_nodes.shape[1])
    # On a rank with no cells, bincount gives integers.
    mass_round_node = np.bincount(cell_nodes.ravel(), shares, nodes.size).astype(float)
    nodes.combine(mass_round_node)
    shares = (shares / mass_round_node[cell_nodes.ravel()])[:, None]

    energies = []
    for u in displacements:
        # The field at each cell's nodes: (cells, nodes, dim).
        values = np.tensordot(dofs.to_reference(u), reference_basis, (1, 1))
        values = (piola @ values[..., None])[..., 0]
        recovered = np.zeros((nodes.size, dim), dtype=values.dtype)
        accumulate(recovered, cell_nodes.ravel(), shares * values.reshape(-1, dim))
        nodes.combine(recovered)
        errors = weighted_table @ (values - recovered[cell_nodes])
        energies.append(masses @ (np.abs(errors) ** 2).sum(axis=(1, 2)))
    return np.asarray(allreduce(dofs.comm, np.array(energies)) / 2)
