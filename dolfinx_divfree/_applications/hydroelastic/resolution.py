"""How much the fluid's elements raise or lower a frequency."""

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, accumulate
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.reference.polynomials import quadrature
from dolfinx_divfree._parallel.numbering import Numbering


def frequency_errors(dofs: FluxDofs, masses: FloatArray, displacements: Array) -> FloatArray:
    """Return an estimate of the relative error that the fluid causes in each mode. Collective.

    The true displacement is smooth. So the discrete one's error is about its distance from the
    continuous field that has its mean at each node, as in Zienkiewicz and Zhu's estimator. The
    kinetic energy of that error is twice the frequency's.

    Args:
        dofs: The fluid's space.
        masses: Those of its cells.
        displacements: The local dofs of modes of unit modal mass, by row.
    """
    mesh, cell = dofs.complex.mesh, dofs.complex.reference.type
    space = fem.functionspace(mesh, ("Lagrange", dofs.degree))
    element, nodes = space.ufl_element().basix_element, space.dofmap.list
    points, weights = quadrature(cell, 2 * dofs.degree)
    table = np.sqrt(weights / weights.sum())[:, None] * element.tabulate(0, points)[0, ..., 0]
    jacobian = geometry.jacobians(mesh, slice(None), element.points)
    piola = (jacobian / geometry.determinants(jacobian)).transpose(2, 3, 0, 1)
    shapes, numbering = (
        dofs.element.tabulate(0, element.points)[0],
        Numbering.of(dofs.comm, space.dofmap.index_map),
    )
    shares = masses.repeat(nodes.shape[1])
    totals = numbering.combine(1.0 * np.bincount(nodes.ravel(), shares, numbering.size))
    shares = (shares / totals[nodes.ravel()])[:, None]
    energies = []
    for u in displacements:
        values = (piola @ np.tensordot(dofs.to_reference(u), shapes, (1, 1))[..., None])[..., 0]
        means = np.zeros((numbering.size, values.shape[2]), dtype=values.dtype)
        accumulate(means, nodes.ravel(), shares * values.reshape(-1, values.shape[2]))
        errors = table @ (values - numbering.combine(means)[nodes])
        energies.append(masses @ (np.abs(errors) ** 2).sum(axis=(1, 2)))
    return np.asarray(dofs.comm.allreduce(np.array(energies)) / 2)
