"""The C kernels, under the options of DOLFINx's compiler."""

import dolfinx.jit
import numpy as np
import pytest
from dolfinx import fem
from support.darcy import forms
from support.domains import COMM, box
from support.oracles import assert_solves_mixed_system, constant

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
