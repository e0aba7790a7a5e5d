"""The C kernels, under the options of DOLFINx's compiler."""

import hashlib
import platform
import shutil

import dolfinx.jit
import numpy as np
import pytest
from dolfinx import fem
from support.darcy import forms
from support.domains import COMM, box
from support.files import saved, written
from support.oracles import (
    IS_COMPLEX,
    assert_close,
    assert_solves_mixed_system,
    constant,
    mixed_solution,
    whole,
)

from dolfinx_divfree import DivFreeSpace, LinearProblem
from dolfinx_divfree._parallel import loader


@pytest.fixture
def jit_option(monkeypatch):
    """Forget the loaded kernels, and give a function that sets an option."""
    monkeypatch.setattr(loader, "_loaded", {})
    options = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    return lambda name, value: monkeypatch.setitem(options, name, (value, ""))


@pytest.mark.parametrize("flags", [["-O2", "-ffast-math"], ["-Ofast", "-ffinite-math-only"]])
@pytest.mark.in_turn
def test_fast_math_leaves_denormals_and_nan_alone(flags, jit_option):
    V = fem.functionspace(box(2), ("RT", 1))
    (a, L), factor = forms(V), constant(V.mesh, 1.0)
    jit_option("cffi_extra_compile_args", flags)
    problem = LinearProblem(factor * a, L, DivFreeSpace(V), method="iterative", rtol=1e-11)
    assert_solves_mixed_system(problem, a, L)
    assert (np.array([1e-300]) * 1e-20).view(np.int64)[0] > 0
    factor.value = np.nan
    with pytest.raises(ValueError, match="NaN or infinite values in the bilinear form"):
        problem.solve()


def test_cache_may_be_the_working_folder_and_may_be_damaged(jit_option, folder, monkeypatch):
    def count_to_two():
        loader._loaded.clear()
        starts, slots = np.zeros(2, np.int32), np.empty(2, np.int32)
        loader.load(COMM, "graphs").positions(1, 2, np.zeros(2, np.int32), starts, slots)
        return starts[1]

    monkeypatch.chdir(folder)
    jit_option("cache_dir", ".")
    assert count_to_two() == 2
    for kept in (0, 3000):
        cache = folder / f"cut to {kept}"
        if COMM.rank == 0:
            cache.mkdir()
            for file in folder.glob("libdivfree*"):
                (cache / file.name).write_bytes(file.read_bytes()[:kept])
        COMM.barrier()
        jit_option("cache_dir", cache)
        assert count_to_two() == 2


def load_anew():
    loader._loaded.clear()
    return loader.load(COMM, "graphs")


def test_the_cache_knows_the_compiler_and_the_c_library(jit_option, folder, monkeypatch):
    jit_option("cache_dir", folder)
    load_anew()
    load_anew()
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.17"))
    load_anew()
    monkeypatch.setattr(loader, "_version", lambda *_: "another")
    load_anew()
    monkeypatch.setattr(loader, "_version", lambda *_: "")  # A node with no compiler.
    load_anew()
    assert len(list(folder.glob("*.so"))) == 3


def test_a_whole_library_that_does_not_load_is_built_again(jit_option, folder):
    jit_option("cache_dir", folder / "first")
    load_anew()
    if COMM.rank == 0:
        (file,), foreign = (folder / "first").glob("*.so"), b"built on another system"
        (folder / file.name).write_bytes(foreign)
        (folder / file.name).with_suffix(".sha1").write_text(hashlib.sha1(foreign).hexdigest())
    COMM.barrier()
    jit_option("cache_dir", folder)
    assert callable(load_anew().positions)
    assert next(folder.glob("*.so")).read_bytes().startswith(b"\x7fELF")


def test_a_problems_cache_serves_where_the_default_cannot_be_written(jit_option, folder):
    V = fem.functionspace(box(2), ("RT", 1))
    (a, L), blocked = forms(V), saved(folder, "a file", b"")
    expected = mixed_solution(a, L, V)[0]
    jit_option("cache_dir", blocked / "cache")
    options = {"jit_options": {"cache_dir": folder / "own"}, "method": "direct"}
    assert_close(whole(LinearProblem(a, L, DivFreeSpace(V), **options).solve()), expected, 1e-9)
    assert list((folder / "own").glob("libdivfree_elements*.so"))


def test_a_stale_copy_of_a_source_is_named_on_every_rank(jit_option, folder, monkeypatch):
    for name in ("old", "new"):
        written(folder / name, lambda path: path.mkdir())
        saved(folder, f"{name}/graphs.c", b"")
    monkeypatch.setattr(loader, "_PACKAGE", folder)
    with pytest.raises(RuntimeError, match="2 files of that name"):
        load_anew()


@pytest.mark.serial
@pytest.mark.skipif(not shutil.which("clang"), reason="clang is not installed")
def test_clang_compiles_the_product_of_small_matrices(jit_option, folder, monkeypatch):
    monkeypatch.setenv("CC", "clang")
    jit_option("cache_dir", folder)
    parts = np.random.default_rng(0).uniform(-1, 1, (2, 2, 30, 30))
    A, B = parts[0] + 1j * parts[1] if IS_COMPLEX else parts[0]
    loader.load(COMM, "tabulate").contract(30, 30, 30, A, B, C := np.empty_like(A))
    assert_close(C, A @ B, 1e-14)
