"""Running a serial reader on rank 0, so that its errors and warnings reach every rank.

``read_mesh`` and ``read_voxels`` call :func:`on_first_rank`. The rest is for the readers that run
inside it: they refuse a file, warn, import an optional library, or ask for memory.
"""

import importlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._errors import detached
from dolfinx_divfree._parallel.memory import require_memory
from dolfinx_divfree._parallel.messages import broadcast

_PUBLIC_ERRORS = FileNotFoundError, ImportError, MemoryError, ValueError, OSError
"""What the user may see. An error is raised again as the first of these that it is a kind of."""
_COPIES = 2.0
"""A reader holds its data twice for a moment: as they are in the file, and converted."""


class RefusalError(ValueError):
    """A file cannot be read, for a known reason. The message follows ``Cannot read <path>:``."""


class _ReaderWarning(UserWarning):
    """A file is read, in a way that its user may not expect."""


def warn_on_all_ranks(message: str) -> None:
    """Have :func:`on_first_rank` warn once it has read. The message follows ``In <path>,``."""
    warnings.warn(message, _ReaderWarning, stacklevel=2)


def on_first_rank[T](comm: MPI.Comm, path: Path, read: Callable[[], T]) -> T | None:
    """Return ``read()`` on rank 0 and ``None`` elsewhere, or raise on all ranks. Collective.

    Args:
        comm: The ranks.
        path: The file or folder that ``read`` opens. It must exist, and the messages name it.
        read: A serial reader.
    """
    result = None
    failure = None
    messages: list[str] = []
    if comm.rank == 0:
        try:
            if not path.exists():
                raise FileNotFoundError("there is no such file")
            if path.is_file() and not path.stat().st_size:
                raise RefusalError("it is empty; export it again")
            with _guarded(messages):
                result = read()
        except _PUBLIC_ERRORS as error:
            error_type = next(each for each in _PUBLIC_ERRORS if isinstance(error, each))
            failure = error_type, f"Cannot read {path}: {str(error).rstrip('.')}."
    failure, messages = broadcast(comm, (failure, messages))
    if failure:
        error_type, message = failure
        raise error_type(message)
    for message in dict.fromkeys(messages):
        warnings.warn(f"In {path}, {message}.", stacklevel=3)
    return result


@contextmanager
def _guarded(messages: list[str]) -> Iterator[None]:
    """Add a reader's warnings to ``messages``, and turn an unforeseen exception into a refusal."""
    try:
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", _ReaderWarning)
            yield
        messages += [str(each.message) for each in caught if each.category is _ReaderWarning]
    except (RefusalError, ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise RefusalError(
            f"its reader stopped with {type(error).__name__}: {error}. It may use a feature that "
            "is not supported, or be cut short; export it again, with plain settings"
        ) from detached(error)


def optional_library(module: str, package: str | None = None) -> Any:
    """Import a module, or raise ``ImportError`` with the pip command that installs it.

    Args:
        module: Its dotted name.
        package: Its name for pip, if that is not the module's own.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        missing = package or (error.name or module).partition(".")[0]
        raise ImportError(f"its format needs {missing}; pip install {missing}") from None


def require_room(num_bytes: float) -> None:
    """Raise ``MemoryError`` if this rank has no room to read so many bytes. Not collective."""
    cure = "Crop it, or check its header"
    require_memory(MPI.COMM_SELF, _COPIES * num_bytes, "its content", cure)
