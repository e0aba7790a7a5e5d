"""The fluid's flux through its boundary: from the solid, and on a free surface."""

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
from dolfinx_divfree._parallel.numbering import Numbering

_LEVEL = 0.02
"""The angle by which a facet of a free surface may be tilted. Its effect is of second order."""


def interface_matrix(mesh: Mesh, dofs: FluxDofs, part: Part, solid: Solid) -> PETSc.Mat:
    """Return the matrix that gives wet facets the solid's normal moments. Collective."""
    dim = mesh.topology.dim
    # The two sides of a facet may be on different ranks. They meet in the whole mesh's nodes.
    whole = fem.functionspace(mesh, ("Lagrange", solid.degree))
    numbering = Numbering.of(mesh.comm, whole.dofmap.index_map)
    solid_node = np.full(numbering.size, -1)
    solid_node[whole.dofmap.list[solid.part.cells]] = solid.nodes.ids[solid.space.dofmap.list]
    numbering.combine(solid_node, np.maximum)

    element, parts = whole.ufl_element().basix_element, []
    closures = element.entity_closure_dofs[-2]
    for rule, closure in zip(_rules(dofs, part.wet, solid.degree), closures, strict=True):
        shapes = element.tabulate(0, rule.points)[0, :, closure, 0].T
        outflow = shapes[:, :, None] * rule.areas[:, :, None, :]
        nodes = solid_node[whole.dofmap.list[part.cells[rule.cells]][:, closure]]
        columns = (dim * nodes[:, :, None] + np.arange(dim)).reshape(-1, 1, dim * len(closure))
        rows = dofs.numbering.ids[dofs.of_facets[rule.facets]][:, :, None]
        values = rule.dofs(outflow.reshape(*outflow.shape[:2], columns.shape[2]))
        parts.append(Entries.of(rows, columns, values))
    matrix = matrix_from_entries(dofs.numbering.layout, solid.layout, Entries.join(parts))
    free = matrix.createVecRight()
    free.array[:] = solid.free
    matrix.diagonalScale(None, free)
    return matrix


def surface_matrix(dofs: FluxDofs, surface: BoolArray) -> tuple[PETSc.Mat, IntArray]:
    """Return the dofs of L2-orthonormal elevations of the marked facets of each cell, by column.

    Collective. The second result is the owned cell of each owned column.
    """
    rules, width = _rules(dofs, surface), dofs.of_facets.shape[1]
    cells = np.repeat(np.concatenate([rule.cells for rule in rules]), width)
    layout, parts = Layout.of(dofs.complex.comm, cells.size), []
    ends = width * np.cumsum([rule.cells.size for rule in rules[:-1]])
    for rule, columns in zip(rules, np.split(layout.owned, ends), strict=True):
        weights = rule.weights / np.linalg.norm(rule.areas, axis=2)
        gram = np.einsum("cq,qi,qj->cij", weights, rule.traces, rule.traces)
        outflow = rule.traces @ np.linalg.inv(np.linalg.cholesky(gram)).transpose(0, 2, 1)
        rows = dofs.numbering.ids[dofs.of_facets[rule.facets]][:, :, None]
        parts.append(Entries.of(rows, columns.reshape(-1, 1, width), rule.dofs(outflow)))
    return matrix_from_entries(dofs.numbering.layout, layout, Entries.join(parts)), cells


def upward_direction(dofs: FluxDofs, surface: BoolArray) -> FloatArray:
    """Return the unit normal that the marked facets of each cell must share. Collective."""
    comm, dim = dofs.complex.comm, dofs.complex.dim
    areas = np.vstack([rule.areas.reshape(-1, dim) for rule in _rules(dofs, surface)])
    normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)
    up = comm.allreduce(areas.sum(axis=0))
    up = up / (np.linalg.norm(up) or 1.0)
    if (spread := largest(comm, np.linalg.norm(normals - up, axis=1))) > _LEVEL:
        raise ValueError(
            "Under gravity a free surface is level, but the facets of free_surface do not all face "
            f"one way: some are {np.degrees(2 * np.arcsin(min(spread / 2, 1))):.0f} degrees from "
            "their mean. List those on top of the fluid alone; its other boundary is a rigid wall."
        )
    return np.asarray(up)


def _rules(dofs: FluxDofs, marked: BoolArray, degree: int = 0) -> list[FacetRule]:
    """Return the rules for a flux's products with itself, or with polynomials of some degree."""
    degree = dofs.degree + max(degree, dofs.degree)
    degree += dofs.complex.dim * dofs.complex.mesh.geometry.cmaps[0].degree
    return [FacetRule(dofs, np.flatnonzero(cells), n, degree) for n, cells in enumerate(marked.T)]
