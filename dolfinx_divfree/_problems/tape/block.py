"""One solve, as a block of pyadjoint's tape. It gives values and first derivatives in reverse."""

from collections.abc import Callable, Sequence
from typing import Any

import dolfinx_adjoint
from dolfinx import fem
from pyadjoint import Block

from dolfinx_divfree._arrays import Array
from dolfinx_divfree._problems.tape.data import SolveData

type Replay = Callable[[], list[Array]]
"""Solves with the present data, and gives the local dofs of each output."""
type Gradients = Callable[[list[Array], list[Any], list[fem.Function]], list[Array]]
"""Takes the outputs' local dofs, a functional's derivatives by those, and some of the inputs.
It gives the derivative by each of these."""

_FIRST_ORDER = (
    "A problem of dolfinx_divfree gives gradients alone, and no tangents or Hessians. Take an "
    "optimiser that needs no more, such as L-BFGS-B."
)


class SolveBlock(Block):
    """It depends on the tracked data. Its outputs are the unknowns, and then the pressures."""

    def __init__(self, data: SolveData, replay: Replay, gradients: Gradients) -> None:
        """Record the data of a solve that is about to be made."""
        super().__init__()
        self._data = data
        self._replay = replay
        self._gradients = gradients
        self._snapshot = data.snapshot()
        for function in data.tracked:
            self.add_dependency(function)

    def __str__(self) -> str:
        return "solve on a subspace"

    def prepare_recompute_component(self, inputs: Sequence[Any], _: Any) -> list[Array]:
        """Solve again, and return all outputs."""
        with self._data.replaced(inputs, self._snapshot):
            return self._replay()

    def recompute_component(self, _: Any, variable: Any, index: int, outputs: list[Array]) -> Any:
        """Return one of those."""
        return _function_like(variable.output, outputs[index])

    def prepare_evaluate_adj(
        self, inputs: Sequence[Any], derivatives: list[Any], wanted: Sequence[tuple[int, Any]]
    ) -> dict[int, Array]:
        """Solve the adjoint, and return the gradient by each wanted dependency."""
        outputs = [each.saved_output.x.array.copy() for each in self.get_outputs()]
        controls = [variable.output for _, variable in wanted]
        with self._data.replaced(inputs, self._snapshot):
            gradients = self._gradients(outputs, derivatives, controls)
        return {index: each for (index, _), each in zip(wanted, gradients, strict=True)}

    def evaluate_adj_component(
        self, _: Any, __: Any, variable: Any, index: int, gradients: dict[int, Array]
    ) -> Any:
        """Return one of those, as a vector."""
        return _function_like(variable.output, gradients[index]).x

    def prepare_evaluate_tlm(self, *_: Any) -> None:
        """Refuse the tangent."""
        raise NotImplementedError(_FIRST_ORDER)

    def prepare_evaluate_hessian(self, *_: Any) -> None:
        """Refuse the Hessian."""
        raise NotImplementedError(_FIRST_ORDER)


def _function_like(other: fem.Function, values: Array) -> Any:
    function = dolfinx_adjoint.Function(other.function_space)
    function.x.array[:] = values
    return function
