"""Arguments that are numbers. A ``Constant``, or an expression in some, gives its present value."""

import math
from numbers import Number
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals


def finite(given: Any, name: str) -> float:
    """Return an argument as a finite number, or raise."""
    value = complex(given) if _is_one_number(given) else math.nan
    if value.imag or not math.isfinite(value.real):
        raise ValueError(f"{name} must be a finite number, not {given!r}.")
    return value.real


def positive(given: Any, name: str) -> float:
    """Return an argument as a positive number, or raise."""
    value = finite(given, name)
    if value <= 0:
        raise ValueError(f"{name} must be a positive number, not {value:g}.")
    return value


def _is_one_number(given: Any) -> bool:
    """Return whether ``complex`` takes it. UFL's own conversion never returns for a Function."""
    if isinstance(given, ufl.core.expr.Expr):
        fixed = ufl.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex
        terminals = traverse_unique_terminals(given)
        return not given.ufl_shape and all(isinstance(each, fixed) for each in terminals)
    return isinstance(given[()] if isinstance(given, np.ndarray) else given, Number)
