"""The matrices that give the fluid its normal displacement on the boundary.

The fluid's displacement ``u`` lies in a Raviart-Thomas (RT) space, whose dofs on a facet are the
moments of ``u . n`` against polynomials. Two kinds of facet take those dofs from other unknowns:

- On the interface with the solid, ``u . n`` has the same moments as ``w . n``, where ``w`` is the
  solid's displacement. That is :func:`interface_matrix`.
- On a free surface under gravity, ``u . n`` is the elevation, which is an unknown of its own. In an
  L2-orthonormal basis its potential energy is a diagonal matrix. That is :func:`surface_matrix`.

Marks on facets are arrays of shape ``(cells, facets of a cell)``, on the fluid's submesh.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._applications.hydroelastic.parts import Part
from dolfinx_divfree._applications.hydroelastic.solid import Solid
from dolfinx_divfree._arrays import BoolArray, FloatArray, IntArray
from dolfinx_divfree._fem.data.traces import FacetRule
from dolfinx_divfree._fem.hooks.fluxes import FluxDofs
from dolfinx_divfree._linalg.matrices import largest, matrix_from_entries
from dolfinx_divfree._linalg.sparse import Entries
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import Numbering

_MAX_TILT = 0.02
"""The angle in radians, about one degree, by which a facet of a free surface may be tilted. The
effect of a tilt is of second order."""


def interface_matrix(mesh: Mesh, dofs: FluxDofs, part: Part, solid: Solid) -> PETSc.Mat:
    """Return the matrix from the solid's dofs to the fluid's dofs on the interface. Collective.

    It has a row for each of the fluid's dofs, which is zero off the interface. The columns of the
    solid's clamped dofs are zero too.

    Args:
        mesh: The whole mesh.
        dofs: The fluid's RT space.
        part: The fluid's submesh.
        solid: The solid.
    """
    dim = mesh.topology.dim
    # The two sides of a facet may be on different ranks, and are in different submeshes. They meet
    # in the nodes of a Lagrange space on the whole mesh.
    whole_space = fem.functionspace(mesh, ("Lagrange", solid.degree))
    cell_nodes = whole_space.dofmap.list
    numbering = Numbering.of(mesh.comm, whole_space.dofmap.index_map)
    solid_node_ids = np.full(numbering.size, -1)
    solid_node_ids[cell_nodes[solid.part.cells]] = solid.nodes.ids[solid.space.dofmap.list]
    numbering.combine(solid_node_ids, np.maximum)

    element = whole_space.ufl_element().basix_element
    rules = _facet_rules(dofs, part.wet, solid.degree)
    entries = []
    for rule, facet_nodes in zip(rules, element.entity_closure_dofs[-2], strict=True):
        num_solid_dofs = dim * len(facet_nodes)
        # The outflow of each of the solid's basis functions: (facets, points, nodes, axes).
        shape_functions = element.tabulate(0, rule.points)[0, :, facet_nodes, 0].T
        outflow = shape_functions[:, :, None] * rule.areas[:, :, None, :]
        values = rule.dofs(outflow.reshape(*outflow.shape[:2], num_solid_dofs))

        node_ids = solid_node_ids[cell_nodes[part.cells[rule.cells]][:, facet_nodes]]
        columns = (dim * node_ids[:, :, None] + np.arange(dim)).reshape(-1, 1, num_solid_dofs)
        entries.append(Entries.of(_facet_dof_ids(dofs, rule), columns, values))

    matrix = matrix_from_entries(dofs.numbering.layout, solid.layout, Entries.join(entries))
    is_free = matrix.createVecRight()
    is_free.array[:] = solid.free
    matrix.diagonalScale(None, is_free)
    return matrix


def surface_matrix(dofs: FluxDofs, surface: BoolArray) -> tuple[PETSc.Mat, IntArray]:
    """Return the matrix from the elevation of a surface to the fluid's dofs on it. Collective.

    Args:
        dofs: The fluid's RT space.
        surface: Marks the facets of the surface.

    Returns:
        The matrix, whose columns hold the dofs of an L2-orthonormal basis of the elevations; and
        for each owned column, the owned cell that has its facet.
    """
    rules = _facet_rules(dofs, surface)
    dofs_per_facet = dofs.of_facets.shape[1]
    cells = np.repeat(np.concatenate([rule.cells for rule in rules]), dofs_per_facet)
    layout = Layout.of(dofs.complex.comm, cells.size)
    boundaries = dofs_per_facet * np.cumsum([rule.cells.size for rule in rules[:-1]])

    entries = []
    for rule, columns in zip(rules, np.split(layout.owned, boundaries), strict=True):
        # By the Piola map, the elevation is the reference trace over the area element.
        weights = rule.weights / np.linalg.norm(rule.areas, axis=2)
        gram = np.einsum("cq,qi,qj->cij", weights, rule.traces, rule.traces)
        # With gram = L L^T, the columns of L^-T are orthonormal.
        orthonormal = np.linalg.inv(np.linalg.cholesky(gram)).transpose(0, 2, 1)
        values = rule.dofs(rule.traces @ orthonormal)
        rows = _facet_dof_ids(dofs, rule)
        entries.append(Entries.of(rows, columns.reshape(-1, 1, dofs_per_facet), values))
    return matrix_from_entries(dofs.numbering.layout, layout, Entries.join(entries)), cells


def upward_direction(dofs: FluxDofs, surface: BoolArray) -> FloatArray:
    """Return the outward unit normal of a level surface. Collective.

    Args:
        dofs: The fluid's RT space.
        surface: Marks the facets of the surface.

    Raises:
        ValueError: If the facets do not all face one way.
    """
    comm = dofs.complex.comm
    dim = dofs.complex.dim
    areas = np.vstack([rule.areas.reshape(-1, dim) for rule in _facet_rules(dofs, surface)])
    normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)
    up = allreduce(comm, areas.sum(axis=0))
    up = up / (np.linalg.norm(up) or 1.0)
    # Between unit vectors, the chord is about the angle.
    chord = largest(comm, np.linalg.norm(normals - up, axis=1))
    if chord > _MAX_TILT:
        angle = np.degrees(2 * np.arcsin(min(chord / 2, 1)))
        raise ValueError(
            "Under gravity a free surface is level, but the facets of free_surface do not all face "
            f"one way: some are {angle:.0f} degrees from their mean. List those on top of the "
            "fluid alone; its other boundary is a rigid wall."
        )
    return np.asarray(up)


def _facet_rules(dofs: FluxDofs, marked: BoolArray, other_degree: int = 0) -> list[FacetRule]:
    """Return quadrature rules on the marked facets: one for each position of a facet in its cell.

    They serve the product of a normal flux with another, or with a polynomial of ``other_degree``.
    """
    integrand_degree = dofs.degree + max(other_degree, dofs.degree)
    geometry_degree = dofs.complex.dim * dofs.complex.mesh.geometry.cmaps[0].degree
    return [
        FacetRule(dofs, np.flatnonzero(is_marked), position, integrand_degree + geometry_degree)
        for position, is_marked in enumerate(marked.T)
    ]


def _facet_dof_ids(dofs: FluxDofs, rule: FacetRule) -> IntArray:
    """Return the global dofs on a rule's facets, with shape ``(facets, dofs of a facet, 1)``."""
    return dofs.numbering.ids[dofs.of_facets[rule.facets]][:, :, None]
