"""Compiling the C files, which hold the loops that NumPy is too slow for, and calling them."""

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
from petsc4py import PETSc

import cffi
import dolfinx.jit
import numpy as np

from dolfinx_divfree._arrays import IS_COMPLEX
from dolfinx_divfree._errors import require

_PACKAGE = Path(__file__).parents[1]
_HEADERS = [Path(__file__).with_name(name) for name in ("common.h", "product.h")]
_SCALAR = "double _Complex" if IS_COMPLEX else "double"
_DTYPES = {"double": np.float64, "scalar": PETSc.ScalarType, "void": np.uint8}
_DTYPES["single"] = np.complex64 if IS_COMPLEX else np.float32
_UNSAFE = re.compile(r"-Ofast|-mdaz-ftz|-f.*(math|fp-model|signed-zeros|limited-range|honor-).*")
"""Flags that let a compiler assume away NaN, or make the whole process flush denormal numbers."""
_FLAGS = ["-O3", "-std=gnu11", "-fPIC", "-shared", "-fopenmp-simd", "-fno-math-errno"]
_FLAGS += [f"-DSCALAR={_SCALAR}", f"-DIS_COMPLEX={int(IS_COMPLEX)}"]
_loaded: dict[str, "Library"] = {}
_jit_options: ContextVar[dict[str, Any] | None] = ContextVar("jit_options", default=None)


class Library:
    """The functions that one C file marks with ``EXPORT``, as attributes.

    A pointer argument takes a contiguous array of exactly its type, or ``None``. Truth values
    pass as ``uint8_t``.
    """

    def __init__(self, source: str, path: Path) -> None:
        ffi = cffi.FFI()
        prototypes = re.findall(r"^EXPORT\s+(\w+)\s+(\w+)\(([^)]*)\)", source, re.MULTILINE)
        pointer = re.compile(r"(?:const\s+)?(\w+)\s*\*")
        for result, name, parameters in prototypes:
            ffi.cdef(f"{result} {name}({pointer.sub('void *', parameters)});")
        self._library = ffi.dlopen(str(path))
        self._functions = {
            name: _checked(
                ffi,
                getattr(self._library, name),
                [found and found[1] for found in map(pointer.search, parameters.split(","))],
            )
            for _, name, parameters in prototypes
        }

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return self._functions[name]


@contextmanager
def jit_options_in_force(options: Any) -> Iterator[None]:
    """Have :func:`load` take a user's ``jit_options``, if there are any, for a block."""
    token = _jit_options.set(options or _jit_options.get())
    try:
        yield
    finally:
        _jit_options.reset(token)


def load(comm: MPI.Comm, name: str, **sizes: int) -> Library:
    """Return the library of ``name.c``, which is kept in the cache of DOLFINx's forms. Collective.

    ``sizes`` become macros. The first rank compiles; the others only if they cannot see its file.
    """
    key, failure = repr((name, sizes)), ""
    if not comm.allreduce(key not in _loaded):
        return _loaded[key]
    for turn in (comm.rank == 0, comm.rank > 0):
        if turn and key not in _loaded:
            try:
                _loaded[key] = _library(name, sizes)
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


def _library(name: str, sizes: dict[str, int]) -> Library:
    """Return the cached library for this source, compiler and C library, or else a new one."""
    options = dolfinx.jit.get_options(_jit_options.get())
    source = "".join(path.read_text() for path in (*_HEADERS, _source_file(name)))
    compiler = _safe(shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"))
    flags = [*_safe(options["cffi_extra_compile_args"]), *_FLAGS]
    flags += [f"-D{macro}={size}" for macro, size in sizes.items()]
    command = [*compiler, *flags, "-x", "c", "-", "-lm"]
    stem = f"libdivfree_{name}_{_hash(source, command, platform.machine(), platform.libc_ver())}"
    # Given a bare name, dlopen would search the system's folders.
    folder, version = Path(options["cache_dir"]).absolute(), _version(*compiler)
    path = folder / f"{stem}_{_hash(version)}.so"
    # A compute node may have no compiler, and then takes what any has built for its system.
    for cached in [path] if version else folder.glob(f"{stem}_*.so"):
        with suppress(OSError):  # It is missing, or does not load here.
            # Loading a library that a full disk has cut short would crash the process.
            if cached.with_suffix(".sha1").read_bytes() == _checksum(cached):
                return Library(source, cached)
    with suppress(OSError):
        return _compiled(source, command, path)
    # A subspace takes no jit_options, and must not need a default cache that can be written to.
    with tempfile.TemporaryDirectory() as temporary:
        return _compiled(source, command, Path(temporary, path.name))


def _hash(*things: object) -> str:
    return hashlib.sha1(repr(things).encode()).hexdigest()


def _compiled(source: str, command: list[str], path: Path) -> Library:
    """Build a library and a record of its checksum. No other process sees it half written."""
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
    files = list(_PACKAGE.rglob(f"{name}.c"))
    if len(files) != 1:
        raise FileNotFoundError(
            f"{_PACKAGE} has {len(files)} files of that name. Delete it, and install it again."
        )
    return files[0]


@cache
def _version(*compiler: str) -> str:
    """Return what a compiler says of itself, or nothing if there is none."""
    if not shutil.which(compiler[0]):
        return ""
    return subprocess.run([*compiler, "--version"], capture_output=True, text=True).stdout


def _safe(flags: list[str]) -> list[str]:
    return [flag for flag in flags if flag and not _UNSAFE.fullmatch(flag)]


def _checksum(path: Path) -> bytes:
    return hashlib.sha1(path.read_bytes()).hexdigest().encode()


def _checked(
    ffi: cffi.FFI, function: Callable[..., Any], pointers: list[Any]
) -> Callable[..., Any]:
    dtypes = [name and np.dtype(_DTYPES.get(name, name.removesuffix("_t"))) for name in pointers]

    def address(array: np.ndarray | None, dtype: np.dtype) -> Any:
        if array is None:
            return ffi.NULL
        if (
            array.dtype != dtype and (array.dtype, dtype) != (bool, np.uint8)
        ) or not array.flags.c_contiguous:
            raise TypeError(f"A kernel needs a contiguous array of {dtype}, not of {array.dtype}.")
        return ffi.from_buffer(array)

    def call(*arguments: Any) -> Any:
        pairs = zip(arguments, dtypes, strict=True)
        return function(*(each if dtype is None else address(each, dtype) for each, dtype in pairs))

    return call
