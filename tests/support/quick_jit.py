"""FFCx's kernels as plain shared libraries, which build faster than its modules.

The tests compile some thousands of small forms. For each, CFFI would parse ``ufcx.h`` again, and
the compiler ``Python.h``. Here FFCx generates the same C, which is compiled alone and opened by
``ctypes``. The demos and the other tests that start a process of their own keep FFCx's usual way.
"""

import ctypes
import os
import subprocess
import tempfile
from types import SimpleNamespace

import cffi
import ffcx.codegeneration
import ffcx.compiler
from ffcx.codegeneration import jit

_DECLARATIONS = (
    jit.UFC_HEADER_DECL.format("")
    + jit.UFC_INTEGRAL_DECL
    + jit.UFC_FORM_DECL
    + jit.UFC_EXPRESSION_DECL
)
_FFI = cffi.FFI()
# CFFI 1.17 knows complex types in a compiled module alone. Here they are only pointed to.
_FFI.cdef(_DECLARATIONS.replace(" _Complex*", "*"))


def install():
    jit.get_cached_module = _cached
    jit._compile_objects = _compile
    jit._load_objects = _load


def _path(folder, module):
    return folder / f"{module}.plain.so"


def _cached(module, names, folder, timeout):
    return _load(folder, module, names) if _path(folder, module).exists() else (None, None)


def _compile(_, objects, names, module, options, folder, flags, *_more, visualise=False):
    """Build the library, and move it into place whole, since two runs may share the cache."""
    code = ffcx.compiler.compile_ufl_objects(objects, namespace=module, options=options)[0][1]
    folder.mkdir(parents=True, exist_ok=True)
    compiler = os.environ.get("CC", "cc").split()
    include = ffcx.codegeneration.get_include_path()
    with tempfile.TemporaryDirectory(dir=folder) as work:
        options = "-std=c17", "-fPIC", *flags, "-I", include, "-c", "-o", "a.o", "-x", "c", "-"
        subprocess.run([*compiler, *options], input=code, text=True, check=True, cwd=work)
        # The linker gets no flags, as in FFCx. With -ffast-math it would flush denormal numbers.
        subprocess.run([*compiler, "-shared", "a.o", "-lm", "-o", "a.so"], check=True, cwd=work)
        os.replace(f"{work}/a.so", _path(folder, module))
    return code


def _load(folder, module, names):
    library = ctypes.CDLL(_path(folder, module).absolute())
    pointer = "ufcx_form *" if "_forms_" in module else "ufcx_expression *"
    addresses = [ctypes.addressof(ctypes.c_char.in_dll(library, name)) for name in names]
    objects = [_FFI.cast(pointer, each)[0] for each in addresses]
    return objects, SimpleNamespace(__name__=module, ffi=_FFI)
