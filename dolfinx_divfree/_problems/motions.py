"""The rigid motions that a space's boundary conditions leave free, or nearly so.

The translations and rotations of the whole mesh span a space of dimension 3 or 6. Each is
interpolated, and projected onto the fields that meet the conditions with no data. What that takes
away is what the conditions *hold* of it. The free motions are the combinations of which nothing is
held, as the eigenvectors of a small Gram matrix show. Slip walls of flat facets hold a little of
any rotation, so there ``round_walls.py`` decides whether the true wall would.
"""

from dataclasses import dataclass
from typing import cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
    BoolArray,
    FloatArray,
    Operator,
    ScalarArray,
    accumulate,
    digest,
)
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.elements import Dofs, family_of
from dolfinx_divfree._fem.hooks.geometry import rigid_motions
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._parallel.changes import ChangeDetector
from dolfinx_divfree._parallel.messages import allreduce
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._problems.round_walls import slides_along
from dolfinx_divfree._spaces.constraints.interface import Constraint, Field

_NEARLY_FREE = 0.3
"""The share of a motion's speed that slip walls may hold. On a sphere of flat facets, a rotation
crosses each facet a little."""
_FREE = 1e-8
"""The share that any other condition may hold, which is round-off."""
_NO_ENERGY = 1e-9
"""The energy of a motion, over that of the same dofs with random signs, that counts as none."""


@dataclass(frozen=True)
class Motion:
    """A rigid motion.

    Attributes:
        dofs: Its local dofs.
        name: What a message calls it.
        is_free: Whether nothing but the facets of round walls holds it. The others cross a wall a
            little, as a rotation does in an oval.
    """

    dofs: ScalarArray
    name: str
    is_free: bool


def free_motions(constraint: Constraint) -> list[Motion]:
    """Return the :func:`nearly_free_motions` that are free. Collective."""
    return [each for each in nearly_free_motions(constraint) if each.is_free]


def nearly_free_motions(constraint: Constraint) -> list[Motion]:
    """Return a basis of those for a constraint's field, if it is a vector. Collective."""
    field = constraint.fields[0]
    if field.space is None or field.is_real:
        return []
    V = field.space.V
    comm = field.space.comm
    dim = V.mesh.geometry.dim
    if V.value_shape != (dim,) or family_of(V) == "N1curl":
        return []
    centre, units = _orthonormal_motions(V.mesh)
    motions = [_interpolated(field, centre, unit) for unit in units]
    held, counts = _held_shares(constraint, motions)

    # Any condition but a slip wall holds a motion for good, however slowly that point moves. So
    # does a seam across which a rotation would jump.
    rotations = rigid_motions(_seam_shifts(V.mesh))[..., dim:]
    jumps = np.einsum("pim,nm->npi", rotations, units[:, dim:]).reshape(len(units), -1)
    is_slipping = constraint.slipping[: counts.size][counts]
    firmly_held = np.c_[held[:, ~is_slipping], jumps]
    candidates = _principal_axes(comm, firmly_held)
    allowed = [each for each in candidates if largest(comm, each @ firmly_held) <= _FREE]
    basis = np.reshape(allowed, (-1, len(units)))

    found = []
    for factors in _principal_axes(comm, basis @ held) @ basis:
        share = largest(comm, factors @ held)
        if share > _NEARLY_FREE:
            continue
        motion = factors @ units
        is_free = share <= _FREE or slides_along(
            cast(Dofs, field.space), constraint.slipping, centre, motion
        )
        is_rotation = bool(np.linalg.norm(factors[dim:]) > 0.5)
        axis = motion[dim:] if is_rotation else motion[:dim]
        found.append(Motion(factors @ motions, _name(axis, is_rotation), is_free))
    return found


def _orthonormal_motions(mesh: Mesh) -> tuple[FloatArray, FloatArray]:
    """Return the nodes' centre, and by row the factors on :func:`rigid_motions` about it.

    These combinations are orthonormal in the mean square of the speed at the nodes.
    """
    comm = mesh.comm
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    count = allreduce(comm, len(x))
    centre = allreduce(comm, x.sum(axis=0)) / count
    at_nodes = rigid_motions(x - centre)
    gram = allreduce(comm, np.einsum("pim,pin->mn", at_nodes, at_nodes)) / count
    return centre, np.linalg.inv(np.linalg.cholesky(gram))


def _interpolated(field: Field, centre: FloatArray, factors: FloatArray) -> FloatArray:
    """Return the local dofs of a combination of the rigid motions about a centre."""
    assert field.space is not None
    u = fem.Function(field.space.V, dtype=SCALAR)
    u.interpolate(lambda x: (rigid_motions(x[: centre.size].T - centre) @ factors).T)
    return field.numbering.extend(u.x.array.real)


def _held_shares(constraint: Constraint, motions: list[FloatArray]) -> tuple[FloatArray, BoolArray]:
    """Return by row what the conditions hold of each motion, and on which owned dofs that is.

    The translations come first. A dof may be a flux, so each is measured by what those give it.
    """
    field = constraint.fields[0]
    space = field.space
    assert space is not None
    owned = slice(field.numbering.layout.size)
    scale = np.linalg.norm(motions[: space.V.mesh.geometry.dim], axis=0)[owned]
    counts = scale > 1e-9 * largest(space.comm, scale)
    if isinstance(space, Dofs) and space.family == "vector Lagrange":
        # The nodes inside a facet also make up its flux, and so overstate what a wall holds.
        counts &= field.numbering.mark(space.of_entities(0))[owned]
    if field.ignored is not None:
        counts &= ~field.ignored[owned]
    confined = [constraint.confine(motion.astype(SCALAR)).real for motion in motions]
    return np.subtract(confined, motions)[:, owned][:, counts] / scale[counts], counts


def _seam_shifts(mesh: Mesh) -> FloatArray:
    """Return how far each copy of a vertex on a seam is from the mean of all. Collective."""
    topology = mesh.topology
    dim = mesh.geometry.dim
    vertices = topology.connectivity(topology.dim, 0).array
    corners = geometry.node_coordinates(mesh, slice(None))[:, : mesh.ufl_cell().num_vertices]
    x = corners.reshape(-1, dim)
    numbering = Numbering.of(mesh.comm, topology.index_map(0))
    # For each vertex, the sum of the coordinates that its cells give it, and then their number.
    sums = accumulate(np.zeros((numbering.size, dim + 1)), vertices, np.c_[x, np.ones(len(x))])
    sums = numbering.combine(sums)[vertices]
    shifts = x - sums[:, :-1] / sums[:, -1:]
    widths = np.ptp(corners, axis=1).max(axis=1).repeat(corners.shape[1])
    return np.asarray(shifts[np.abs(shifts).max(axis=1) > 1e-3 * widths])


def _principal_axes(comm: MPI.Comm, rows: FloatArray) -> FloatArray:
    """Return orthonormal combinations of some distributed rows, from the smallest result up."""
    return np.asarray(np.linalg.eigh(allreduce(comm, rows @ rows.T))[1].T)


def _name(axis: FloatArray, is_rotation: bool) -> str:
    scaled = axis / axis[np.abs(axis).argmax()]
    direction = (np.round(scaled, 2) + 0).tolist()  # The sum turns -0.0 into 0.0.
    if not is_rotation:
        return f"a translation along {direction}"
    return f"a rotation about an axis along {direction}" if axis.size == 3 else "a rotation"


class Motions:
    """The free motions of a user's unknowns, as the mesh is now. Every method is collective."""

    def __init__(self, constraint: Constraint, count: int) -> None:
        """Take a problem's constraint, of whose fields so many are the user's."""
        self._constraint = constraint
        self._count = count
        self._changes = ChangeDetector(constraint.stack.comm)

    def names(self, operator: Operator, resisted: bool, field: int | None) -> list[str]:
        """Return the names of those that cost energy, or of the others; of one field or of all."""
        stack = self._constraint.stack
        signs = stack.random_signs()
        is_real = [each.is_real for each in self._constraint.fields]
        names = []
        for n, motion in self._current():
            if field not in (None, n):
                continue
            u = stack.padded(n, motion.dofs)
            rough = signs * u
            image = operator(u)
            rough_image = operator(rough)
            energy = abs(stack.sums(u * image)[n])
            rough_energy = abs(stack.sums(rough * rough_image)[n])
            # A real unknown may be the user's own multiplier for this motion.
            on_reals = stack.largest(image)[is_real]
            is_unseen = (on_reals <= _NO_ENERGY * stack.largest(rough_image)[is_real]).all()
            costs_nothing = energy < _NO_ENERGY * rough_energy and is_unseen
            if costs_nothing != resisted:
                names.append(motion.name)
        return names

    def net_share(self, load: Array, field: int) -> float:
        """Return the largest work of a load on a free motion of a field, over that of its terms."""
        stack = self._constraint.stack
        shares = [0.0]
        for n, motion in self._current():
            if n == field:
                terms = stack.padded(n, motion.dofs) * load
                shares.append(abs(stack.sums(terms)[n]) / (stack.sums(np.abs(terms))[n] or 1))
        return max(shares)

    def _current(self) -> list[tuple[int, Motion]]:
        """Return each with the place of its field."""
        factors = self._constraint.factors[: self._count]
        spaces = [factor.fields[0].space for factor in factors]
        if self._changes.has_changed(digest(*(each.V.mesh.geometry.x for each in spaces if each))):
            self._found = [
                (n, motion) for n, factor in enumerate(factors) for motion in free_motions(factor)
            ]
            self._changes.confirm()
        return self._found
