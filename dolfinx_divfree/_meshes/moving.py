"""``move_split_mesh``: moving a barycentric split so that it stays one.

The parents' corners move as the user says. Each centre then goes to the mean of its parent's
corners, so the displacement is linear in each parent.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import SCALAR, FloatArray
from dolfinx_divfree._errors import require, require_finite, shared_failure
from dolfinx_divfree._fem.data.values import Data, kind_of, require_on_mesh, uniform_value
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.meshes import require_straight_simplices
from dolfinx_divfree._fem.hooks.spaces import Space
from dolfinx_divfree._meshes.parents import centre_vertices
from dolfinx_divfree._parallel.calls import collective
from dolfinx_divfree._parallel.numbering import Numbering


@collective
def move_split_mesh(mesh: Mesh, displacement: Data) -> fem.Function:
    """Move a mesh from :func:`barycentric_refine` with its parents, in place. Collective.

    Spaces, forms and Functions on it stay valid. A :class:`DivFreeSpace` on Lagrange elements, and
    any problem on that, must be built again. The mesh that it was split from does not move.

    Args:
        mesh: The split mesh.
        displacement: A continuous vector: a Function or UFL expression on that mesh, a Constant, a
            tuple or a callable. Only its values at the parents' corners count.

    Returns:
        The displacement that was applied, in linear Lagrange elements. It is the direction to
        give a shape derivative.
    """
    require_straight_simplices(mesh, "move_split_mesh")
    complex = CellComplex(mesh)
    dim = complex.dim
    vertices = complex.numbering[0].ids[complex.cell_entities(0)[: complex.num_cells]]
    is_centre = vertices == centre_vertices(complex)[:, None]
    V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    nodes = Numbering.of(mesh.comm, V.dofmap.index_map)
    cell_nodes = V.dofmap.list
    centres = cell_nodes[: complex.num_cells][is_centre]
    is_centre_node = nodes.mark(centres)

    def mean_of_corners(values: FloatArray) -> FloatArray:
        """Return at each centre the mean over its parent, given values by cell and vertex."""
        sums = np.zeros((nodes.size, dim))
        np.add.at(sums, centres, (values[: complex.num_cells] * ~is_centre[..., None]).sum(axis=1))
        # Each of the dim + 1 corners is in dim children.
        return np.column_stack([nodes.combine(each.copy()) for each in sums.T]) / (dim * (dim + 1))

    space = Space(V)
    shifts = _at_nodes(displacement, space)
    shifts[is_centre_node] = mean_of_corners(shifts[cell_nodes])[is_centre_node]
    geometry_nodes = mesh.geometry.dofmaps[0]
    points = mesh.geometry.x[geometry_nodes, :dim] + shifts[cell_nodes]
    # The centres are placed anew, lest round-off add up over many moves.
    at_centre = is_centre_node[cell_nodes]
    points[at_centre] = mean_of_corners(points)[cell_nodes[at_centre]]
    mesh.geometry.x[geometry_nodes, :dim] = points
    return space.function(shifts.ravel(), "displacement")


def _at_nodes(displacement: Data, space: Space) -> FloatArray:
    """Return a user's vector field at the local nodes of the linear elements, one in each row."""
    V = space.V
    dim = V.mesh.geometry.dim
    if isinstance(displacement, ufl.core.expr.Expr) and not ufl.domain.extract_domains(
        displacement
    ):
        displacement = np.array(
            [displacement[index](()) for index in np.ndindex(displacement.ufl_shape)]
        )
    kind = kind_of(displacement, "The displacement")
    field = fem.Function(V, dtype=SCALAR)
    if kind == "ufl":
        require_on_mesh(displacement, V.mesh, "The displacement")
    shape = (dim,) if kind == "callable" else getattr(displacement, "ufl_shape", None)
    if (np.shape(displacement) if shape is None else shape) != (dim,):  # type: ignore[arg-type]
        raise ValueError(f"The displacement must be a vector with {dim} components.")
    if kind == "uniform":
        field.x.array.reshape(-1, dim)[:] = uniform_value(displacement)
    elif isinstance(displacement, ufl.core.expr.Expr):
        field.interpolate(fem.Expression(displacement, V.element.interpolation_points))
    else:
        with shared_failure(space.comm, "Evaluating the displacement"):
            field.interpolate(lambda x: np.asarray(displacement(x))[:dim])  # type: ignore[operator]
    values = space.numbering.extend(field.x.array)
    require_finite(space.comm, values, "the displacement")
    require(space.comm, not values.imag.any(), "The displacement must be real.")
    return np.array(values.real).reshape(-1, dim)
