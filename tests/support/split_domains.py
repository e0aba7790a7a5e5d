"""Barycentric splits made without the package, and conditions on Lagrange spaces."""

import numpy as np
from dolfinx import fem, mesh

from support.domains import TOPOLOGIES, boundary_facets, build, fixed_facets, voxel_arrays
from support.oracles import constant


def split(filled, transform=None, jiggle=0.15, **options):
    """Return a shuffled split mesh, on which children need not share their siblings' rank."""
    filled = TOPOLOGIES[filled][0] if isinstance(filled, str) else filled
    points, cells, name = voxel_arrays(filled, jiggle=jiggle)
    points = points if transform is None else transform(points)
    centres = len(points) + np.arange(len(cells))
    children = np.where(np.eye(cells.shape[1], dtype=bool), centres[:, None, None], cells[:, None])
    points = np.vstack([points, points[cells].mean(axis=1)])
    return build(points, children.reshape(-1, cells.shape[1]), name, **options)


def velocities(msh, degree=None):
    return fem.functionspace(msh, ("Lagrange", degree or msh.topology.dim, (msh.topology.dim,)))


def dofs_on(V, facets):
    return fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)


def slip(V, axis, values=0.0):
    """Fix one component on the two ends of the unit box along its axis."""
    ends = [
        mesh.locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, lambda x, s=s: x[axis] == s)
        for s in (0, 1)
    ]
    dofs = dofs_on(V.sub(axis), np.concatenate(ends))
    return fem.dirichletbc(constant(V.mesh, values), dofs, V.sub(axis))


def conditions(V, kind, field=None):
    """Return conditions on the facets that ``fixed_facets`` names, or slip on some sides."""
    dim = V.mesh.topology.dim
    if kind in ("slip", "some slip"):
        return [slip(V, axis) for axis in range(dim - (kind != "slip"))]
    if kind == "one component":
        dofs = dofs_on(V.sub(0), boundary_facets(V.mesh))
        return [fem.dirichletbc(constant(V.mesh, 0.0), dofs, V.sub(0))]
    g = fem.Function(V)
    if field:
        g.interpolate(field)
    return [fem.dirichletbc(g, dofs_on(V, fixed_facets(V.mesh, kind)))]
