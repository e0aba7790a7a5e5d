"""What every reader shares: optional libraries, text, sizes, and errors that reach all ranks."""

import codecs
import importlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_divfree._arrays import FloatArray
from dolfinx_divfree._errors import detached
from dolfinx_divfree._parallel.memory import require_memory

_KINDS = FileNotFoundError, ImportError, MemoryError, ValueError


class RefusalError(ValueError):
    """A file cannot be read, for a reason that is known. The message follows its name."""


class _Caution(UserWarning):
    """A file is read, in a way that its user may not expect."""


def caution(message: str) -> None:
    """Have :func:`on_first_rank` warn on every rank. The message follows the file's name."""
    warnings.warn(message, _Caution, stacklevel=2)


def on_first_rank[T](comm: MPI.Comm, path: Path, read: Callable[[], T]) -> T | None:
    """Return what ``read`` does on rank 0, and ``None`` elsewhere; or raise on all. Collective."""
    result, failure, cautions = None, None, list[str]()
    if comm.rank == 0:
        try:
            if not path.exists():
                raise FileNotFoundError("there is no such file")
            if path.is_file() and not path.stat().st_size:
                raise RefusalError("it is empty; export it again")
            with _contained(cautions):
                result = read()
        except (*_KINDS, OSError) as error:
            kind = next(each for each in (*_KINDS, OSError) if isinstance(error, each))
            failure = kind, f"Cannot read {path}: {str(error).rstrip('.')}."
    failure, cautions = comm.bcast((failure, cautions))
    if failure:
        kind, message = failure
        raise kind(message)
    for message in dict.fromkeys(cautions):
        warnings.warn(f"In {path}, {message}.", stacklevel=3)
    return result


@contextmanager
def _contained(cautions: list[str]) -> Iterator[None]:
    """Collect the cautions, and refuse a file on which a library or a parser has tripped."""
    try:
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", _Caution)
            yield
        cautions += [str(each.message) for each in caught if each.category is _Caution]
    except (RefusalError, ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise RefusalError(
            f"its reader stopped with {type(error).__name__}: {error}. It may use a feature that "
            "is not supported, or be cut short; export it again, with plain settings"
        ) from detached(error)


def library(name: str, package: str | None = None) -> Any:
    """Return a module of an optional library, or name the ``package`` of that as missing."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        missing = package or (error.name or name).partition(".")[0]
        raise ImportError(f"its format needs {missing}; pip install {missing}") from None


def require_room(size: float) -> None:
    """Refuse a file that claims more bytes than there is memory for."""
    require_memory(MPI.COMM_SELF, 2.0 * size, "its content", "Crop it, or check its header")


def decoded(data: bytes) -> bytes:
    """Return a file's content without a byte-order mark, and in UTF-8 if it is in UTF-16."""
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return data.decode("utf-16", errors="replace").encode()
    for encoding, zeros in (("utf-16-le", data[1:64:2]), ("utf-16-be", data[:64:2])):
        if len(zeros) > 1 and not any(zeros):
            return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def text_of(path: Path) -> str:
    """Return a text file, with plain line ends and spaces."""
    text = decoded(path.read_bytes()).decode(errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def numbers(words: list[str], where: str) -> FloatArray:
    """Return the values of words, whose exponents may be Fortran's."""
    try:
        return np.array(" ".join(words).upper().replace("D", "E").split(), dtype=float)
    except ValueError as error:
        raise RefusalError(f"{where} has text where numbers belong ({error}); correct it") from None
