"""``LinearProblem`` and ``NonlinearProblem`` on the tape of dolfinx-adjoint, which they need."""

try:
    import dolfinx_adjoint as _dolfinx_adjoint  # noqa: F401
except ImportError as _error:
    raise ImportError(
        f"dolfinx_divfree.adjoint needs dolfinx-adjoint 0.4, but: {_error}. Install this package's "
        "extra 'adjoint'. Beside the DOLFINx wheel: pip install pyadjoint-ad h5py, and then pip "
        "install --no-deps dolfinx-adjoint fenicsx-compat."
    ) from _error

from dolfinx_divfree._problems.tape.problems import LinearProblem, NonlinearProblem

__all__ = ["LinearProblem", "NonlinearProblem"]
