"""The rigid motions that a space's boundary conditions leave free, or nearly so."""

from dataclasses import dataclass
from typing import cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_divfree._arrays import (
    SCALAR,
    Array,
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
from dolfinx_divfree._parallel.exchange import anywhere
from dolfinx_divfree._parallel.numbering import Numbering
from dolfinx_divfree._problems.round_walls import slides_along
from dolfinx_divfree._spaces.constraints.interface import Constraint

NEARLY_FREE = 0.3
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


def nearly_free_motions(constraint: Constraint) -> list[Motion]:
    """Return a basis of those for a constraint's first field, if it is a velocity. Collective."""
    field = constraint.fields[0]
    if field.space is None:
        return []
    V, comm, owned = field.space.V, field.space.comm, slice(field.numbering.layout.size)
    dim, x = V.mesh.geometry.dim, V.mesh.geometry.x[:, : V.mesh.geometry.dim]
    if V.value_shape != (dim,) or V.ufl_element().is_real or family_of(V) == "N1curl":
        return []
    centre = comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
    nodal, u = rigid_motions(x - centre), fem.Function(V, dtype=SCALAR)
    # These combinations are orthonormal in the mean square of the speed.
    gram = comm.allreduce(np.einsum("pim,pin->mn", nodal, nodal)) / comm.allreduce(len(x))
    units, motions = np.linalg.inv(np.linalg.cholesky(gram)), []
    for unit in units:
        u.interpolate(lambda x, unit=unit: (rigid_motions(x[:dim].T - centre) @ unit).T)
        motions.append(field.numbering.extend(u.x.array.real))
    # A dof may be a flux, so each is measured by what the translations give it.
    scale = np.linalg.norm(motions[:dim], axis=0)[owned]
    counts = scale > 1e-9 * largest(comm, scale)
    if isinstance(field.space, Dofs) and field.space.family == "vector Lagrange":
        # The nodes inside a facet also make up its flux, and so overstate what a wall holds.
        counts &= field.numbering.mark(field.space.of_entities(0))[owned]
    if field.ignored is not None:
        counts &= ~field.ignored[owned]
    stack = constraint.stack
    kept = [stack.split(constraint.confine(stack.padded(0, each)))[0].real for each in motions]
    held = np.subtract(kept, motions)[:, owned][:, counts] / scale[counts]
    # Any condition but a slip wall holds a motion for good, however slowly that point moves. So
    # does a seam across which the motion would jump.
    jumps = np.einsum("pim,nm->npi", rigid_motions(_seam_shifts(V.mesh))[..., dim:], units[:, dim:])
    firmly = np.c_[held[:, ~constraint.slipping[owned][counts]], jumps.reshape(len(units), -1)]
    allowed = [each for each in _principal(comm, firmly) if largest(comm, each @ firmly) <= _FREE]
    basis, found = np.reshape(allowed, (-1, len(units))), []
    for factors in _principal(comm, basis @ held) @ basis:
        if (share := largest(comm, factors @ held)) <= NEARLY_FREE:
            motion, turns = factors @ units, np.linalg.norm(factors[dim:]) > 0.5
            is_free = share <= _FREE or slides_along(
                cast(Dofs, field.space), constraint.slipping, centre, motion
            )
            name = _name(motion[dim:] if turns else motion[:dim], turns)
            found.append(Motion(factors @ motions, name, is_free))
    return found


def _seam_shifts(mesh: Mesh) -> FloatArray:
    """Return how far each copy of a vertex on a seam is from the mean of all. Collective."""
    topology, dim = mesh.topology, mesh.geometry.dim
    vertices = topology.connectivity(topology.dim, 0).array
    corners = geometry.node_coordinates(mesh, slice(None))[:, : mesh.ufl_cell().num_vertices]
    x, numbering = corners.reshape(-1, dim), Numbering.of(mesh.comm, topology.index_map(0))
    sums = accumulate(np.zeros((numbering.size, dim + 1)), vertices, np.c_[x, np.ones(len(x))])
    sums = numbering.combine(sums)[vertices]
    shifts = x - sums[:, :-1] / sums[:, -1:]
    widths = np.ptp(corners, axis=1).max(axis=1).repeat(corners.shape[1])
    return np.asarray(shifts[np.abs(shifts).max(axis=1) > 1e-3 * widths])


def _principal(comm: MPI.Comm, rows: FloatArray) -> FloatArray:
    """Return orthonormal combinations of some distributed rows, from the smallest up."""
    return np.asarray(np.linalg.eigh(comm.allreduce(rows @ rows.T))[1].T)


class Motions:
    """The free motions of all unknowns, as the mesh is now. Every method is collective."""

    def __init__(self, constraint: Constraint) -> None:
        self._constraint, self._state = constraint, 0
        self._found: list[tuple[int, Motion]] = []

    def names(self, operator: Operator, resisted: bool, field: int | None) -> list[str]:
        """Return the names of those that cost energy, or of the others; of one field or of all."""
        constraint, stack, names = self._constraint, self._constraint.stack, []
        signs = np.random.default_rng(0).choice([-1, 1], constraint.free.size)
        signs = stack.numbering.update(signs)
        reals = [bool(f.space and f.space.V.ufl_element().is_real) for f in constraint.fields]
        for first, motion in (each for each in self._current() if field in (None, each[0])):
            u = stack.padded(first, motion.dofs)
            images = [operator(each) for each in (u, signs * u)]
            energy, generic = (
                abs(stack.sums(x * y)[first]) for x, y in zip((u, signs * u), images, strict=True)
            )
            # A real unknown may be the user's own multiplier for this motion.
            seen, usual = (stack.largest(each)[reals] for each in images)
            costs_nothing = energy < _NO_ENERGY * generic and (seen <= _NO_ENERGY * usual).all()
            if costs_nothing != resisted:
                names.append(motion.name)
        return names

    def net_share(self, load: Array, field: int) -> float:
        """Return the largest work of a load on a free motion of a field, over that of its terms."""
        stack, shares = self._constraint.stack, [0.0]
        for motion in (each for first, each in self._current() if first == field):
            terms = stack.padded(field, motion.dofs) * load
            shares.append(abs(stack.sums(terms)[field]) / (stack.sums(np.abs(terms))[field] or 1))
        return max(shares)

    def _current(self) -> list[tuple[int, Motion]]:
        """Return each with the place of its field."""
        constraint = self._constraint
        state = digest(*(f.space.V.mesh.geometry.x for f in constraint.fields if f.space))
        if anywhere(constraint.stack.comm, state != self._state):
            factors = zip(constraint.firsts, constraint.factors, strict=True)
            self._found = [
                (first, motion) for first, factor in factors for motion in free_motions(factor)
            ]
            self._state = state
        return self._found


def free_motions(constraint: Constraint) -> list[Motion]:
    """Return the :func:`nearly_free_motions` that are free. Collective."""
    return [each for each in nearly_free_motions(constraint) if each.is_free]


def _name(axis: FloatArray, turns: object) -> str:
    direction = (np.round(axis / axis[np.abs(axis).argmax()], 2) + 0).tolist()
    if not turns:
        return f"a translation along {direction}"
    return "a rotation" + f" about an axis along {direction}" * (axis.size == 3)
