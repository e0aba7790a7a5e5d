"""An estimate of the error that the fluid's elements cause in a vibration frequency.

The true displacement of the fluid is smooth, whereas a Raviart-Thomas field ``u`` jumps between
cells. As in Zienkiewicz and Zhu's estimator, a continuous field ``R u`` is recovered by averaging
``u`` at the Lagrange nodes, and ``u - R u`` stands for the error.

The error of an eigenvalue is about the square of that of its eigenvector, and a frequency has half
the relative error of its square. So for a mode of unit modal mass, the estimate is::

    |delta omega| / omega = 1/2 integral of rho |u - R u|^2

``modes.py`` raises the fluid's degree while this is too large.
"""

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import Array, FloatArray, accumulate
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._fem.reference.polynomials import quadrature
from dolfinx_divfree._parallel.numbering import Numbering


def frequency_errors(dofs: FluxDofs, masses: FloatArray, displacements: Array) -> FloatArray:
    """Return the estimated relative error of each mode's frequency. Collective.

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
    return np.asarray(dofs.comm.allreduce(np.array(energies)) / 2)
