"""The sizes from which the solvers take shortcuts, and the hook by which tests lower them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields


@dataclass
class Sizes:
    """Below each size, the shortcut would cost more than it saves. All were found by timing.

    Attributes:
        terms: The entries that a form's own kernel has given, in all, before its pointwise terms
            are compiled. That is about the work of compiling them.
        kept_factors: The unknowns above which the factors of earlier data are tried first.
        iteration: The unknowns above which ``method="auto"`` considers an iteration.
        block_lanczos: The unknowns from which our block method is 1.5 times as fast as SLEPc's.
    """

    terms: float = 5e6
    kept_factors: float = 3000
    iteration: float = 3000
    block_lanczos: float = 3000


SIZES = Sizes()


@contextmanager
def lowered(**sizes: float) -> Iterator[None]:
    """Set some of :data:`SIZES` for a block, or with no arguments all of them to zero.

    This is for tests. It acts on the problems that are built and solved within the block.
    """
    before = vars(SIZES).copy()
    for name, size in (sizes or {each.name: 0 for each in fields(Sizes)}).items():
        assert name in before, name
        setattr(SIZES, name, size)
    try:
        yield
    finally:
        vars(SIZES).update(before)
