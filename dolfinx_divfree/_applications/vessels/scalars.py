"""Arguments that are numbers. A ``Constant``, or an expression in some, gives its present value."""

import math
from typing import Any


def finite(given: Any, name: str) -> float:
    """Return an argument as a finite number, or raise."""
    try:
        value = math.nan if isinstance(given, str) else complex(given)
    except (TypeError, ValueError, NotImplementedError):
        value = math.nan
    if value.imag or not math.isfinite(value.real):
        raise ValueError(f"{name} must be a finite number, not {given!r}.")
    return value.real


def positive(given: Any, name: str) -> float:
    """Return an argument as a positive number, or raise."""
    value = finite(given, name)
    if value <= 0:
        raise ValueError(f"{name} must be a positive number, not {value:g}.")
    return value
