"""What :func:`vibration_modes` returns: the modes as Functions, with their errors and masses."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from dolfinx_divfree._arrays import FloatArray, ScalarArray

_MAX_PRINTED_FREQUENCIES = 10
"""The most frequencies that a result prints. Of more, it prints the first and the last few."""


@dataclass(frozen=True)
class VibrationModes:
    """Modes, each of unit modal mass and of arbitrary sign. Nothing here is collective.

    Attributes:
        frequencies: The angular frequencies in rad/s, ascending.
        errors: For each, an estimate of its relative distance from its limit on this mesh, as the
            degrees grow. 0.01 is one per cent.
        solid: Each mode's Lagrange displacement on the solid's submesh. In a rigid tank the list is
            empty.
        fluid: Each mode's RT displacement on the fluid's submesh.
        pressure: Each mode's DG pressure on the fluid's submesh.
        dry_frequencies: The frequencies of the solid without the fluid, if they were asked for.
        up: Under gravity, the direction that the free surface faces.
        participation: With a row for each mode and a column for each axis, the integral of density
            times displacement over solid and fluid. A ground acceleration ``a`` along that axis
            drives the mode's amplitude ``q`` by ``q'' + omega^2 q = -participation a``.
        movable_mass: For each axis, the sum of the effective masses of all modes, computed or not.
            That is the whole mass, less what has frequency zero: a solid that is not held, and with
            no gravity the liquid that would slosh.
    """

    frequencies: FloatArray
    errors: FloatArray
    solid: list[fem.Function]
    fluid: list[fem.Function]
    pressure: list[fem.Function]
    dry_frequencies: FloatArray | None
    up: FloatArray | None
    participation: ScalarArray
    movable_mass: FloatArray
    _skips_slower_modes: bool

    @property
    def effective_masses(self) -> FloatArray:
        """The mass that each mode (rows) moves along each axis (columns): its participation^2."""
        return np.abs(self.participation) ** 2

    @property
    def residual_mass(self) -> FloatArray:
        """For each axis, the mass of the faster modes, which follows a slow base as a rigid body.

        Raises:
            ValueError: If a ``target`` may have passed over slower modes, which do not follow it.
        """
        if self._skips_slower_modes:
            raise ValueError(
                "These modes are near a target, so slower ones may be missing, and what they leave "
                "of the mass does not move as a rigid body. For residual_mass, leave target out "
                "and raise count. movable_mass is the mass of all modes together."
            )
        return np.asarray(np.maximum(self.movable_mass - self.effective_masses.sum(axis=0), 0))

    @property
    def degree(self) -> int | None:
        """The degree of the solid's elements, as given or chosen; ``None`` in a rigid tank."""
        return int(self.solid[0].ufl_element().degree) if self.solid else None

    @property
    def fluid_degree(self) -> int:
        """The degree of the fluid's elements, as given or chosen."""
        return int(self.fluid[0].ufl_element().degree)

    def __repr__(self) -> str:
        """Return the frequencies, and the degree and the size of each space."""
        details = [f"frequencies={_format_frequencies(self.frequencies)}"]
        details.append(f"errors up to {self.errors.max():.1%}")
        if self.dry_frequencies is not None:
            details.append(f"dry_frequencies={_format_frequencies(self.dry_frequencies)}")
        if self.solid:
            details.append(f"solid of degree {self.degree} with {_num_dofs(self.solid[0])} dofs")
        details.append(f"fluid of degree {self.fluid_degree} with {_num_dofs(self.fluid[0])} dofs")
        return f"<VibrationModes: count={len(self.frequencies)}, {', '.join(details)}>"


def _format_frequencies(frequencies: FloatArray) -> str:
    """Return frequencies as a list on one line, with their unit. A long list loses its middle."""
    numbers = [f"{frequency:.6g}" for frequency in frequencies]
    if len(numbers) > _MAX_PRINTED_FREQUENCIES:
        half = _MAX_PRINTED_FREQUENCIES // 2
        numbers[half:-half] = ["..."]
    return f"[{', '.join(numbers)}] rad/s"


def _num_dofs(function: fem.Function) -> int:
    """Return the number of a Function's dofs on all ranks."""
    dofmap = function.function_space.dofmap
    return int(dofmap.index_map.size_global * dofmap.index_map_bs)
