"""The rigid motions that a space's boundary conditions leave free, or nearly so."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, FloatArray, Operator, ScalarArray
from dolfinx_divfree._fem.hooks import geometry
from dolfinx_divfree._fem.hooks.complex import CellComplex
from dolfinx_divfree._fem.hooks.elements import Dofs, family_of
from dolfinx_divfree._fem.hooks.geometry import rigid_motions
from dolfinx_divfree._linalg.matrices import largest
from dolfinx_divfree._spaces.constraints.interface import Constraint

NEARLY_FREE = 0.3
"""The share of a motion's speed that the conditions may hold. On a sphere of flat facets, a
rotation crosses each facet a little."""
_ROUND = 0.02
"""The ellipticity up to which a body is taken for round."""
_NO_ENERGY = 1e-9
"""The energy of a motion, over that of the same dofs with random signs, that counts as none."""


@dataclass(frozen=True)
class Motion:
    """A rigid motion.

    Attributes:
        dofs: Its local dofs.
        spin: Its gradient, which is zero for a translation.
        name: What a message calls it.
    """

    dofs: ScalarArray
    spin: FloatArray
    name: str


def free_motions(constraint: Constraint) -> list[Motion]:
    """Return a basis of those for a constraint's first field, if it is a velocity. Collective."""
    field = constraint.fields[0]
    assert field.space is not None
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
    found = []
    for factors in np.linalg.eigh(comm.allreduce(held @ held.T))[1].T:
        if largest(comm, factors @ held) <= NEARLY_FREE:
            motion, turns = factors @ units, np.linalg.norm(factors[dim:]) > 0.5
            spin = turns * rigid_motions(np.eye(dim))[..., dim:] @ motion[dim:]
            found.append(
                Motion(
                    factors @ motions, spin, _name(motion[dim:] if turns else motion[:dim], turns)
                )
            )
    return found


def unresisted(constraint: Constraint, operator: Operator) -> list[str]:
    """Return the names of the free motions of any unknown that cost no energy. Collective."""
    stack, names = constraint.stack, []
    signs = stack.numbering.update(np.random.default_rng(0).choice([-1, 1], constraint.free.size))
    reals = [bool(f.space and f.space.V.ufl_element().is_real) for f in constraint.fields]
    for first, factor in zip(constraint.firsts, constraint.factors, strict=True):
        for motion in free_motions(factor) if factor.fields[0].space else ():
            if motion.spin.any() and not _is_round(factor.fields[0].space, motion.spin):
                continue
            u = stack.padded(first, motion.dofs)
            images = [operator(each) for each in (u, signs * u)]
            energy, generic = (
                abs(stack.sums(x * y)[first]) for x, y in zip((u, signs * u), images, strict=True)
            )
            # A real unknown may be the user's own multiplier for this motion.
            seen, usual = (stack.largest(each)[reals] for each in images)
            if energy < _NO_ENERGY * generic and (seen <= _NO_ENERGY * usual).all():
                names.append(motion.name)
    return names


def _is_round(space: Any, spin: FloatArray) -> bool:
    """Return whether a mesh has the symmetry of a rotation, and so is no ellipse or the like."""
    complex = CellComplex(space.V.mesh)
    x = geometry.node_coordinates(complex.mesh, slice(complex.num_cells)).mean(axis=1)
    x, volumes = np.c_[x, np.ones(len(x))], np.abs(complex.jacobian_determinants())
    sums = complex.comm.allreduce(x.T * volumes @ x)
    moments = sums[:-1, :-1] - np.outer(sums[-1, :-1], sums[-1, :-1]) / sums[-1, -1]
    change, size = spin @ moments - moments @ spin, np.linalg.norm(spin @ moments)
    return bool(np.linalg.norm(change) <= 2 * _ROUND * size)


def _name(axis: FloatArray, turns: object) -> str:
    direction = (np.round(axis / axis[np.abs(axis).argmax()], 2) + 0).tolist()
    if not turns:
        return f"a translation along {direction}"
    return "a rotation" + f" about an axis along {direction}" * (axis.size == 3)
