"""Compiling and calling the package's C files, which hold the loops that NumPy is too slow for.

``load(comm, "graphs")`` finds ``graphs.c`` anywhere in the package, puts ``common.h`` and
``product.h`` before it, and compiles it to a shared library. The library is kept in the cache of
DOLFINx's forms, so this happens once. Each C function that is marked ``EXPORT`` becomes a method of
the returned :class:`Library`, and takes NumPy arrays for its pointers::

    load(comm, "graphs").components(num_nodes, num_arcs, ends, label)
"""

import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx.jit
import numpy as np

from dolfinx_divfree._arrays import IS_COMPLEX, SCALAR
from dolfinx_divfree._errors import require
from dolfinx_divfree._parallel.machines import machine_of
from dolfinx_divfree._parallel.messages import allreduce

_PACKAGE = Path(__file__).parents[1]
_HEADERS = [Path(__file__).with_name(name) for name in ("common.h", "product.h")]
_C_SCALAR = "double _Complex" if IS_COMPLEX else "double"
_FLAGS = [
    "-O3",
    "-std=gnu11",
    "-fPIC",
    "-shared",
    "-fopenmp-simd",
    "-fno-math-errno",
    f"-DSCALAR={_C_SCALAR}",
    f"-DIS_COMPLEX={int(IS_COMPLEX)}",
]
_UNSAFE_FLAG = re.compile(
    r"-Ofast|-mdaz-ftz|-f.*(math|fp-model|signed-zeros|limited-range|honor-).*"
)
"""Flags that let a compiler assume away NaN, or make the whole process flush denormal numbers."""

_PROTOTYPE = re.compile(r"^EXPORT\s+(\w+)\s+(\w+)\(([^)]*)\)", re.MULTILINE)
"""The head of an exported C function. It captures the result's type, the name and the
parameters."""
_POINTER = re.compile(r"(?:const\s+)?(\w+)\s*\*")
"""The type of a parameter that is a pointer. It captures the type that is pointed to."""
_DTYPES = {
    "double": np.float64,
    "scalar": SCALAR,
    "single": np.complex64 if IS_COMPLEX else np.float32,
    "void": np.uint8,
}
"""NumPy's types for those of the kernels. An integer type such as ``int32_t`` needs no entry."""

_loaded: dict[str, "Library"] = {}
"""The libraries that this process has loaded, by their name and macros."""
_jit_options: ContextVar[dict[str, Any] | None] = ContextVar("jit_options", default=None)
"""The ``jit_options`` of the public call that is running, if it has any."""


class Library:
    """The functions that one C file marks with ``EXPORT``, as attributes.

    A pointer argument takes a C-contiguous array of exactly its type, or ``None`` for a null
    pointer. An array of truth values passes as ``uint8_t``. The lengths of arrays are not checked.
    """

    def __init__(self, source: str, path: Path) -> None:
        """Open the shared library at ``path``, and read its prototypes from its C ``source``."""
        ffi = cffi.FFI()
        prototypes = _PROTOTYPE.findall(source)
        # cffi is told of untyped pointers alone. The wrappers check the types of the arrays.
        for result, name, parameters in prototypes:
            ffi.cdef(f"{result} {name}({_POINTER.sub('void *', parameters)});")
        self._library = ffi.dlopen(str(path))
        self._functions = {}
        for _, name, parameters in prototypes:
            dtypes = [_array_dtype(parameter) for parameter in parameters.split(",")]
            self._functions[name] = _wrap_for_arrays(ffi, getattr(self._library, name), dtypes)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return self._functions[name]


@contextmanager
def jit_options_in_force(options: Any) -> Iterator[None]:
    """Have :func:`load` use a user's ``jit_options`` within a ``with`` block.

    If ``options`` is empty or ``None``, those of any enclosing block stay in force.
    """
    token = _jit_options.set(options or _jit_options.get())
    try:
        yield
    finally:
        _jit_options.reset(token)


def load(comm: MPI.Comm, name: str, **sizes: int) -> Library:
    """Return the compiled functions of a C file. Collective.

    Args:
        comm: The communicator.
        name: The name of the file, without its folder and without ``.c``.
        **sizes: Macros to define, such as a block size. Each set of values has its own library.

    Raises:
        RuntimeError: On all ranks, if one of them can neither find nor compile the library.
    """
    key = repr((name, sizes))
    num_ranks_without = allreduce(comm, key not in _loaded)
    if not num_ranks_without:
        return _loaded[key]

    # The first rank goes alone, then the first of each machine, and then the rest. Each finds the
    # file of an earlier one, or compiles if it cannot see any.
    failure = ""
    for is_my_turn in (comm.rank == 0, machine_of(comm).rank == 0, True):
        if is_my_turn and key not in _loaded:
            try:
                _loaded[key] = _find_or_compile(name, sizes)
            except Exception as error:  # Whatever it is, the other ranks must hear of it.
                failure = f"{error} {getattr(error, 'stderr', '')}"
        require(
            comm,
            not failure,
            f"Compiling {name}.c failed: {failure} Name a C compiler in the variable CC, and a "
            "folder that can be written to in XDG_CACHE_HOME.",
            RuntimeError,
        )
    return _loaded[key]


def _find_or_compile(name: str, sizes: dict[str, int]) -> Library:
    """Return the cached library for this source, compiler and C library, or else a new one."""
    options = dolfinx.jit.get_options(_jit_options.get())
    source = "".join(path.read_text() for path in (*_HEADERS, _source_file(name)))
    compiler_line = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    compiler = _without_unsafe_flags(shlex.split(compiler_line))
    user_flags = _without_unsafe_flags(options["cffi_extra_compile_args"])
    macros = [f"-D{macro}={size}" for macro, size in sizes.items()]
    command = [*compiler, *user_flags, *_FLAGS, *macros, "-x", "c", "-", "-lm"]

    # The path is absolute since, given a bare name, dlopen would search the system's folders.
    folder = Path(options["cache_dir"]).absolute()
    stem = f"libdivfree_{name}_{_hash(source, command, platform.machine(), platform.libc_ver())}"
    version = _version(*compiler)
    path = folder / f"{stem}_{_hash(version)}.so"
    # A compute node may have no compiler, and then takes what any has built for its system.
    candidates = [path] if version else folder.glob(f"{stem}_*.so")
    for cached in candidates:
        with suppress(OSError):  # It is missing, or does not load here.
            # Loading a library that a full disk has cut short would crash the process.
            if cached.with_suffix(".sha1").read_bytes() == _checksum(cached):
                return Library(source, cached)

    with suppress(OSError):
        return _compile(source, command, path)
    # A subspace takes no jit_options, and must not need a default cache that can be written to.
    with tempfile.TemporaryDirectory() as temporary:
        return _compile(source, command, Path(temporary, path.name))


def _compile(source: str, command: list[str], path: Path) -> Library:
    """Build a library at ``path``, with its checksum in a file beside it, and load it.

    The library is moved into place once it is complete, so no other process sees it half written.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        built = Path(folder, path.name)
        subprocess.run(
            [*command, "-o", str(built)], input=source, capture_output=True, text=True, check=True
        )
        path.with_suffix(".sha1").write_bytes(_checksum(built))
        built.replace(path)
    return Library(source, path)


def _source_file(name: str) -> Path:
    """Return the one file ``name.c`` in the package. A second would be left from an old install."""
    files = list(_PACKAGE.rglob(f"{name}.c"))
    if len(files) != 1:
        raise FileNotFoundError(
            f"{_PACKAGE} has {len(files)} files of that name. Delete it, and install it again."
        )
    return files[0]


@cache
def _version(*compiler: str) -> str:
    """Return a compiler's answer to ``--version``, or an empty string if it is not installed."""
    if not shutil.which(compiler[0]):
        return ""
    return subprocess.run([*compiler, "--version"], capture_output=True, text=True).stdout


def _without_unsafe_flags(flags: list[str]) -> list[str]:
    return [flag for flag in flags if flag and not _UNSAFE_FLAG.fullmatch(flag)]


def _hash(*values: object) -> str:
    return hashlib.sha1(repr(values).encode()).hexdigest()


def _checksum(path: Path) -> bytes:
    return hashlib.sha1(path.read_bytes()).hexdigest().encode()


def _array_dtype(parameter: str) -> np.dtype | None:
    """Return the type of the array that a C parameter takes, or ``None`` if it is no pointer."""
    pointer = _POINTER.search(parameter)
    if pointer is None:
        return None
    c_type = pointer[1]
    return np.dtype(_DTYPES.get(c_type, c_type.removesuffix("_t")))


def _wrap_for_arrays(
    ffi: cffi.FFI, function: Callable[..., Any], dtypes: list[np.dtype | None]
) -> Callable[..., Any]:
    """Return a function that calls a C function with the addresses of its array arguments.

    Args:
        ffi: The interface that has loaded the function.
        function: The C function.
        dtypes: For each parameter, the type of its array, or ``None`` if it takes a number.
    """

    def to_c(argument: Any, dtype: np.dtype | None) -> Any:
        if dtype is None:
            return argument
        if argument is None:
            return ffi.NULL
        has_type = argument.dtype == dtype or (argument.dtype == bool and dtype == np.uint8)
        if not (has_type and argument.flags.c_contiguous):
            raise TypeError(
                f"A kernel needs a contiguous array of {dtype}, not of {argument.dtype}."
            )
        return ffi.from_buffer(argument)

    def call(*arguments: Any) -> Any:
        pairs = zip(arguments, dtypes, strict=True)
        return function(*(to_c(argument, dtype) for argument, dtype in pairs))

    return call
