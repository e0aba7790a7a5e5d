"""What a solve did, for the user."""

from dataclasses import dataclass, replace

from dolfinx_divfree._linalg.tolerances import NEGLIGIBLE_NOISE


@dataclass(frozen=True, repr=False)
class Report:
    """What a problem's last successful solve did. It prints as a few lines.

    It is the same on every rank, but for the seconds.

    Attributes:
        method: ``"direct"`` or ``"iterative"``.
        solver: Which solver of that method gave the answer, such as ``"CG for Darcy flow"``.
        reason: Why the method was taken.
        fallbacks: A sentence for each thing that was given up on the way, in order.
        set_up: ``"new"`` if factors or a preconditioner were built for this solve, ``"unchanged"``
            if the form's data were those of the last set-up, and ``"kept"`` if they were not, and
            that set-up has served all the same.
        iterations: The steps of the Krylov method, or the substitutions with the factors. For a
            nonlinear problem they are Newton's steps.
        linear_iterations: For a nonlinear problem, the iterations of all its linear solves.
        error: The relative error, in the sense of ``rtol``. It includes what the load's round-off
            drives, so it is large for a fluid at rest. It is NaN if ``snes_atol`` has ended
            Newton's method before any step.
        is_bound: Whether that is a proven bound, and not an estimate. It is none where round-off in
            the load comes near it.
        seconds: The wall time of the solve on this rank.
    """

    method: str
    solver: str
    reason: str
    set_up: str
    iterations: int
    error: float
    is_bound: bool
    fallbacks: tuple[str, ...] = ()
    seconds: float = 0.0
    linear_iterations: int | None = None

    def summary(self) -> str:
        """Return the method, the iterations and the error in a few words."""
        return f"{self.method} solve of {self.iterations} iterations, error {self.error:.0e}"

    def __repr__(self) -> str:
        iterations = str(self.iterations)
        if self.linear_iterations is not None:
            iterations += f" of Newton's method, with {self.linear_iterations} linear ones"
        lines = [
            ("method", f"{self.method}: {self.solver}"),
            ("reason", self.reason),
            *(("fallback", each) for each in self.fallbacks),
            ("set-up", self.set_up),
            ("iterations", iterations),
            ("error", f"{self.error:.1e} ({'a bound' if self.is_bound else 'an estimate'})"),
            ("seconds", f"{self.seconds:.3g}"),
        ]
        return "\n".join(f"{label:<11}{text}" for label, text in lines)


def with_noise(report: Report, noise: float) -> Report:
    """Return a report whose error counts the share of the flow that the data's round-off drives."""
    if noise <= NEGLIGIBLE_NOISE * report.error:
        return report
    return replace(report, error=max(report.error, noise), is_bound=False)
