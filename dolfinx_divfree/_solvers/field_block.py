"""A block that can stand among others in a coupled problem, and its default: a space's own dofs.

Number the blocks by ``i``. The owned dofs of block ``i``'s fields are ``known_i + dofs_i(x_i)``,
for its vector ``x_i``. With ``A_ij`` the assembled coupling between the fields of two blocks, the
equations of block ``i`` are

    multiply_i(x_i) + restrict_i(sum over j of A_ij (known_j + dofs_j(x_j))) = right_side_i.

So a block keeps the form on its first field's diagonal to itself, in whatever shape suits it.
``coupled/system.py`` assembles the rest.

By default a vector is just the owned dofs. A new kind of block then needs two methods: ``update``,
which calls :meth:`FieldBlock.set_diagonal`, and ``precondition``.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import SCALAR, Array, FloatArray, ScalarArray
from dolfinx_divfree._fem.hooks.couplings import Coupling
from dolfinx_divfree._linalg import tolerances
from dolfinx_divfree._linalg.matrices import largest, multiply
from dolfinx_divfree._linalg.norms import energy_norm, inverse_root, reciprocal, residual_units
from dolfinx_divfree._solvers.interface import Block, SolverContext
from dolfinx_divfree._spaces.constraints.interface import Field, Targets
from dolfinx_divfree._spaces.constraints.solenoidal import Solenoidal


@dataclass(frozen=True)
class Neighbours:
    """What a block may know of the others, for a Schur complement in its approximate inverse.

    Attributes:
        matrices: The couplings on the owned dofs, by row and column among the problem's fields.
        earlier: The blocks that the preconditioner solves for before this one.
        held: The places of the fields that some real unknown or multiplier acts on.
    """

    matrices: Mapping[tuple[int, int], PETSc.Mat]
    earlier: Sequence["FieldBlock"]
    held: set[int]


class FieldBlock(Block):
    """The block of one field, or of a velocity and its pressure. Every method is collective.

    Norms come in pairs, one for each field whose error is judged: those of ``_linalg/norms.py``.

    Attributes:
        context: What it was built from.
        stack: The numbering of its fields' dofs.
        neighbours: The other blocks. This is set before each :meth:`update`.
        scale: The factor that gives each equation the units of an energy's root.
        flatness: The mean square of the cells' aspect ratios, where the form may bend them.
        depends_on_neighbours: Whether it must be updated when any block has changed.
        is_swept: Whether a tree makes its answer, and so magnifies the residual that is left.
        may_be_singular: Whether its own form may be, or its smoother unstable.
    """

    neighbours: Neighbours
    scale: FloatArray
    flatness = 1.0
    depends_on_neighbours = False
    is_swept = False
    may_be_singular = False
    _judged_fields = 1
    """How many of its fields, from the first on, have their errors judged."""

    def __init__(self, context: SolverContext) -> None:
        self.context = context
        self.stack = context.constraint.stack
        self.size = self.stack.numbering.layout.size

    def set_diagonal(self, diagonal: Array) -> None:
        """Take about the operator's diagonal, as a vector. The norms and the scale come from it."""
        self._roots: FloatArray = np.sqrt(np.abs(diagonal))
        self.scale = inverse_root(diagonal)

    # The operator

    @cached_property
    def assembled(self) -> Coupling:
        """The form on the first field, as a PETSc matrix that ``current()`` brings up to date."""
        field = self.context.constraint.fields[0]
        return coupling_of(self.context.form, field, field)

    def apply(self, u: Array) -> ScalarArray:
        """Return ``a(u, v)`` for the first field, by the matrix of :attr:`assembled` as it is."""
        image = multiply(self.assembled.matrix, u)
        return self.stack.padded(0, self.context.constraint.fields[0].numbering.extend(image))

    def right_side(self, targets: Targets, load: Array) -> ScalarArray:
        """Return the load less the forces of the boundary values."""
        self._known = targets.boundary[: self.size]
        if largest(self.stack.comm, self._known):
            load = load - self.apply(targets.boundary)
        return self._equations(load)

    def multiply(self, x: Array) -> ScalarArray:
        """Return the forces of a vector."""
        return self._equations(self.apply(self.stack.numbering.extend(x)))

    def _equations(self, forces: Array) -> ScalarArray:
        """Return the vector of forces on the local dofs, without those that the walls take."""
        return self.context.constraint.confine_load(forces)[: self.stack.numbering.layout.size]

    # Between vectors and the dofs that couplings act on

    def known_dofs(self) -> list[Array]:
        """Return the owned dofs of each field that the present solve's targets alone give."""
        return self.dofs(self._known)

    def dofs(self, x: Array) -> list[Array]:
        """Return the owned dofs that a vector adds to each field."""
        return [x[owned] for owned in self.stack.owned]

    def zero_loads(self) -> list[ScalarArray]:
        """Return zeros on the owned dofs of each field. Not collective."""
        return [np.zeros(owned.stop - owned.start, dtype=SCALAR) for owned in self.stack.owned]

    def restrict(self, loads: Sequence[Array]) -> ScalarArray:
        """Return the vector of some forces on each field's owned dofs."""
        return self._equations(self.stack.numbering.extend(np.concatenate(loads)))

    def inverse_diagonal(self, field: int) -> FloatArray:
        """Return about that of a field's owned dofs, up to a factor; zero on the fixed ones."""
        free = self.context.constraint.free[self.stack.owned[field]]
        return np.asarray(self.dofs(self.scale**2)[field] * free)

    def multiplier_forces(
        self, x: Array, residual: Array, load: Array
    ) -> Callable[[], ScalarArray]:
        """Return what gives the forces of a pressure that only the vector holds, on the local dofs.

        Args:
            x: The solution.
            residual: What that leaves of the block's equations.
            load: The load on the local dofs, less the other blocks' forces.
        """
        return lambda: 0 * load

    # Norms

    def norms(self, x: Array) -> FloatArray:
        """Return each field's pair. The first has its energy by its form, the others by ``D``."""
        norms = self._diagonal_norms(x)
        if norms[0]:
            norms[0] = energy_norm(self._energy(x), norms[0])
        return norms

    def sizes(self, x: Array) -> FloatArray:
        """Return the norms of the whole fields, with more room in the plain ones."""
        pairs = self.norms(self._known + x).reshape(-1, 2)
        return np.asarray(tolerances.PLAIN_SLACK * pairs).ravel()

    def energy_size(self, x: Array) -> float:
        """Return one norm of the solution, against which GMRES weighs the scaled equations."""
        return float(self.sizes(x)[0])

    def residual_norms(self, residual: Array) -> FloatArray:
        """Return the norms of ``r / sqrt(D)`` and of ``r / D``, for each field's equations."""
        divisors = np.where(self._roots > 0, self._roots, 1)
        return self._diagonal_norms(residual * self.scale / divisors)

    def residual_units(self, x: Array) -> FloatArray:
        """Return the :meth:`residual_norms` that may go with an error as large as the solution."""
        whole = self._known + x
        sizes = self.norms(whole).reshape(-1, 2)
        diagonal_norms = self._diagonal_norms(whole).reshape(-1, 2)
        softest = self.stack.largest(reciprocal(self._roots))
        fields = zip(sizes, diagonal_norms, softest, strict=False)
        return np.ravel([residual_units(*each, self.flatness) for each in fields])

    def energies(self, x: Array) -> tuple[float, float]:
        """Return a vector's energy by the own form and by its diagonal, as a test of the form.

        A form that cannot be singular gives zeros.
        """
        if not self.may_be_singular:
            return 0.0, 0.0
        return abs(self._energy(x)), self._diagonal_norms(x)[0] ** 2

    def require_digits(self, x: Array, rtol: float) -> None:
        """Raise if round-off that the block's own residual does not show is above a tolerance."""
        return

    def _energy(self, x: Array) -> complex:
        """Return ``a(u, u)`` for the first field ``u`` of a vector."""
        numbering = self.context.constraint.fields[0].numbering
        u = self.stack.padded(0, numbering.extend(self.dofs(x)[0]))
        return complex(self.stack.sums(u.conj() * self.apply(u))[0])

    def _diagonal_norms(self, x: Array) -> FloatArray:
        """Return each judged field's pair, with the diagonal in place of the form."""
        pairs = np.c_[self.stack.norms(x * self._roots), self.stack.norms(x)]
        return np.asarray(pairs[: self._judged_fields].ravel())


class FlowBlock(FieldBlock):
    """The block of a divergence-free velocity, whose approximate inverse finds a pressure too.

    So it can also precondition the mixed system of a user who lists that pressure:

        a(u, v) - (p, div v) = forces(v),    div u + c p = source.

    A source is given by its moments in each owned cell, and a pressure by its polynomials' factors.

    Attributes:
        sign: The factor of modulus 1 that makes the form positive, and that ``c`` has too.
        diagonal: The size of the form's diagonal on the owned dofs.
        compliances: About the outflow that a unit pressure in each owned cell alone drives.
    """

    sign: complex
    diagonal: FloatArray
    compliances: FloatArray
    is_swept = True

    @abstractmethod
    def update_mixed(self, storage: FloatArray, keep: bool) -> None:
        """Update the block and its attributes for that system, given ``c`` in each owned cell."""

    @abstractmethod
    def precondition_mixed(self, forces: Array, source: Array) -> tuple[ScalarArray, ScalarArray]:
        """Return about its local dofs and pressure, for a source that balances in closed pieces."""

    @abstractmethod
    def sweep(self, source: Array) -> ScalarArray:
        """Return local dofs that have exactly such a source, and no boundary values."""


def coupling_of(form: fem.Form, test: Field, trial: Field, name: str = "a") -> Coupling:
    """Return the assembled block of a form between two fields. Collective."""
    assert test.space and trial.space
    ignored = [test.ignored, trial.ignored]
    return Coupling(form, [test.space, trial.space], ignored, f"the bilinear form {name}")


def random_velocities(flow: Solenoidal) -> Iterator[ScalarArray]:
    """Yield random local dofs, enough for eight moments of ``div`` in each cell. Collective.

    A mean square over so many is seldom off by a factor of three.
    """
    rng = np.random.default_rng(flow.dofs.comm.rank)
    numbering = flow.dofs.numbering
    for _ in range(math.ceil(8 / flow.pressures.shape[1])):
        u = numbering.extend(rng.uniform(-1, 1, numbering.layout.size)).astype(SCALAR)
        yield u if flow.ignored is None else u * ~flow.ignored
