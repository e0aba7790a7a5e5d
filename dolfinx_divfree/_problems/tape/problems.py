"""The problems whose solves go on dolfinx-adjoint's tape."""

from functools import cached_property
from typing import Any

import dolfinx_adjoint
import numpy as np
from dolfinx import fem
from pyadjoint import OverloadedType, annotate_tape, get_working_tape, stop_annotating

from dolfinx_divfree._arrays import IS_COMPLEX, Array
from dolfinx_divfree._problems import linear, nonlinear
from dolfinx_divfree._problems.problem import Problem
from dolfinx_divfree._problems.tape.block import SolveBlock
from dolfinx_divfree._problems.tape.data import SolveData
from dolfinx_divfree._problems.tape.lagrangian import Lagrangian


class _OnTape(Problem):
    """What both add to their plain class. Each flow's pressure is a further output of a solve."""

    _function_class = dolfinx_adjoint.Function

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        if IS_COMPLEX:
            raise TypeError("dolfinx-adjoint differentiates real problems. Use a real DOLFINx.")
        super().__init__(*arguments, **keywords)
        holders = self._notation.holders()
        if not all(isinstance(u, OverloadedType) for u in holders):
            raise TypeError("u must be a dolfinx_adjoint.Function, or the tape would not see it.")
        self._data = SolveData(self._given, holders)
        self._pressures = {
            n: dolfinx_adjoint.Function(self._given.spaces[n].pressure_space, name="pressure")
            for n in self._given.velocities
        }

    def solve(self, annotate: bool = True) -> Any:
        """Solve as the plain class does; and if the tape is running and ``annotate``, record it."""
        block = None
        if annotate and annotate_tape():
            block = SolveBlock(self._data, self._replay, self._gradients)
        outputs = [*self._notation.holders(), *self._pressures.values()]
        with stop_annotating():
            for function, values in zip(outputs, self._replay(), strict=True):
                function.x.array[:] = values
        if block is not None:
            get_working_tape().add_block(block)
            for function in outputs:
                block.add_output(function.create_block_variable())
        return self.u

    def pressure(
        self,
        block: int | None = None,
        *,
        continuous: bool = False,
        adjoint: bool = False,
        out: fem.Function | None = None,
    ) -> fem.Function:
        """Return the pressure as the plain class does, on the tape and in ``V0.pressure_space``.

        The ``continuous`` one and the ``adjoint`` one are for looking at, and are not on the tape.
        """
        if continuous or adjoint:
            return super().pressure(block, continuous=continuous, adjoint=adjoint, out=out)
        self._solved()
        own = self._pressures[self._statement.labels[self._flow_of(block).velocity]]
        if out is None:
            out = dolfinx_adjoint.Function(own.function_space, name="pressure")
        elif not (isinstance(out, OverloadedType) and out.function_space == own.function_space):
            raise TypeError("out must be a dolfinx_adjoint.Function on V0.pressure_space.")
        dolfinx_adjoint.assign(own, out)
        return out

    @cached_property
    def _lagrangian(self) -> Lagrangian:
        return Lagrangian(self._given, **self._compiler)

    def _replay(self) -> list[Array]:
        """Solve with the present data, and return the local dofs of each output."""
        super().solve()
        pressures = [Problem.pressure(self, n) for n in self._pressures]
        return [each.x.array.copy() for each in (*self._notation.holders(), *pressures)]

    def _gradients(
        self, outputs: list[Array], derivatives: list[Any], controls: list[fem.Function]
    ) -> list[Array]:
        """Return a functional's derivative by some inputs, given those by the outputs."""
        notation = self._notation
        lagrangian = self._lagrangian
        holders = notation.holders()
        count = len(holders)
        for u, values in zip(lagrangian.u, notation.by_unknown(outputs[:count]), strict=True):
            u.x.array[:] = values
        if not self._given.is_linear:  # A linear problem's may be among its data.
            for u, values in zip(holders, outputs, strict=False):
                u.x.array[:] = values

        arrays = [
            np.zeros_like(values) if vector is None else vector.array
            for vector, values in zip(derivatives, outputs, strict=True)
        ]
        dJ_du = notation.by_unknown(arrays[:count])
        of_pressures = dict(zip(self._pressures, derivatives[count:], strict=True))
        dJ_dp = [of_pressures.get(n) for n in range(len(dJ_du))]
        for z, values in zip(lagrangian.z, dJ_du, strict=True):
            z.x.array[:] = values
        adjoint = self._adjoint([z.x for z in lagrangian.z], dJ_dp)
        for z, found in zip(lagrangian.z, adjoint, strict=True):
            z.x.array[:] = found.x.array
        for n, values in zip(self._pressures, outputs[count:], strict=True):
            if n in lagrangian.p:
                lagrangian.p[n].x.array[:] = values
                Problem.pressure(self, n, adjoint=True, out=lagrangian.q[n])
        return [lagrangian.gradient(m, dJ_du) for m in controls]


class LinearProblem(_OnTape, linear.LinearProblem):
    """:class:`dolfinx_divfree.LinearProblem`, with its solves and pressures on the tape.

    A control is a Function or a Constant of dolfinx-adjoint: in the forms, in ``source``, in
    ``storage``, in :func:`~dolfinx_divfree.flux_bc` on RT and BDM, or in that library's own
    ``dirichletbc``. The forms must be UFL, and no data a
    callable. The tape gives gradients, and no Hessians.
    """


class NonlinearProblem(_OnTape, nonlinear.NonlinearProblem):
    """:class:`dolfinx_divfree.NonlinearProblem`, on the tape in the same way."""
