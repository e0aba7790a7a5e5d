"""Telling a user what one column of a subspace's basis is, and where in the mesh it belongs.

The rank that owns the column finds its entity, and the others get that entity's global index. A
Lagrange basis has some columns from the mesh before the split, whose entities are found by place.
"""

from dataclasses import dataclass
from numbers import Integral

import basix
import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import require
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._parallel.exchange import Layout
from dolfinx_divfree._parallel.messages import allreduce, broadcast
from dolfinx_divfree._spaces.constraints.interface import SpaceConstraint


@dataclass(frozen=True)
class Column:
    """One column of a basis, as ``describe`` returns it.

    Attributes:
        kind: What function it is. A ``"curl"`` is that of a potential with one dof on the entity. A
            ``"cycle"`` passes its entity by one arc off the tree, and closes through the tree. A
            ``"facet"`` function has no net flux through its facet, and a ``"bubble"`` stays inside
            its cell. A ``"node"`` function is a Lagrange one, with its divergence taken out. A
            gauge's are all ``"cotree"`` functions. A ``"generator"`` is no curl, and has no entity.
        dim: The dimension of the entity. The bubble of a split cell has the vertex at its centre.
        entity: Its local index, or ``None`` on a rank that does not have it.
        midpoint: The mean of its vertices.
    """

    kind: str
    dim: int | None = None
    entity: int | None = None
    midpoint: tuple[float, ...] | None = None


def describe(constraint: SpaceConstraint, column: int) -> Column:
    """Return the description of a global column. Collective."""
    complex = constraint.dofs.complex
    comm = complex.comm
    message = "describe takes one global column, the same on all ranks."
    require(comm, broadcast(comm, column) == column and isinstance(column, Integral), message)
    if not 0 <= column < constraint.dim:
        raise IndexError(f"The columns are 0 to {constraint.dim - 1}, not {column}.")
    basis = constraint.basis
    if column in basis.generators():
        return Column("generator")

    columns = Layout.of(comm, basis.matrix.getLocalSize()[1])
    owner = int(columns.owner(np.array(column)))
    found = None
    if comm.rank == owner:
        origin = basis.origin(column - columns.start)
        midpoint = _midpoints(origin.complex, origin.dim)[origin.entity]
        index = origin.complex.numbering[origin.dim].ids[origin.entity]
        found = origin.kind, origin.dim, midpoint, index if origin.complex is complex else None
    kind, dim, midpoint, index = broadcast(comm, found, root=owner)
    if index is None:
        dim = 0 if dim == complex.dim else dim
        index = _nearest(complex, dim, midpoint)
    local = np.flatnonzero(complex.numbering[dim].ids == index)
    return Column(kind, dim, int(local[0]) if local.size else None, tuple(midpoint.tolist()))


def _midpoints(complex: CellComplex, dim: int) -> FloatArray:
    """Return that of each local entity of a dimension. Not collective."""
    corners = geometry.node_coordinates(complex.mesh, slice(None))
    midpoints = np.empty((complex.numbering[dim].size, complex.dim))
    vertices = np.array(basix.topology(complex.reference.type)[dim])
    midpoints[complex.cell_entities(dim)] = corners[:, vertices].mean(axis=2)
    return midpoints


def _nearest(complex: CellComplex, dim: int, point: FloatArray) -> int:
    """Return the global entity of a dimension whose midpoint is nearest to a point. Collective."""
    distances = np.r_[np.linalg.norm(_midpoints(complex, dim) - point, axis=1), np.inf]
    indices = np.r_[complex.numbering[dim].ids, -1]
    nearest = distances.argmin()
    return int(allreduce(complex.comm, (distances[nearest], indices[nearest]), min)[1])
