"""One measurement in a process of its own, so that the peak memory is that of one method."""

import importlib
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit

# NGSolve's kernels use the processor's vector units, so let those of DOLFINx do so too.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O3", "-march=native"], "")

COMM = MPI.COMM_WORLD
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
    "ksp_error_if_not_converged": True,
}

type Figures = dict[str, Any]


def isolated(
    task: str, *arguments: object, ranks: int = 1, limit: float = 900, is_complex: bool = False
) -> Figures:
    """Run a function, named with its module, in a new process; if asked, on the complex wheel.

    One that fails, or takes over ``limit`` seconds, gives no figures, and the benchmark goes on.
    """
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    python = [sys.executable]
    if is_complex:
        python = ["env", "DIVFREE_SCALAR=complex", str(Path(__file__).parents[2] / "run"), "python"]
    command = [*launcher, *python, "-m", __name__, json.dumps([task, *arguments])]
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=limit, check=True)
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
        # An MPI launcher says on the standard output which rank has died.
        print("No result:", error, error.stdout or "", file=sys.stderr)
        return {}
    print("Measured", task, *arguments, file=sys.stderr)
    # As it ends, PETSc may list options that it has not used.
    return json.loads([line for line in done.stdout.splitlines() if line.startswith("{")][-1])


def peak_memory() -> float:
    """Return this process's peak in GB. That of ``getrusage`` would include its parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e6


def fastest(run: Callable[[], Figures]) -> Figures:
    """Return the fastest of up to five runs begun within 4 s, and the first one's memory.

    If the first has called the compiler, the 4 s count from its end.
    """
    compiling, start, runs = os.times().children_user, time.perf_counter(), [run()]
    if COMM.allreduce(os.times().children_user > compiling):
        start = time.perf_counter()
    memory = COMM.allreduce(peak_memory())
    while len(runs) < 5 and COMM.bcast(time.perf_counter() - start < 4):
        runs.append(run())
    return min(runs, key=lambda each: each["seconds"]) | {"memory": memory}


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of collective work, and its seconds."""
    COMM.barrier()
    start = time.perf_counter()
    result = work()
    return result, COMM.allreduce(time.perf_counter() - start, MPI.MAX)


if __name__ == "__main__":
    task, *arguments = json.loads(sys.argv[1])
    module, _, name = task.rpartition(".")
    figures = getattr(importlib.import_module(module), name)(*arguments)
    if COMM.rank == 0:
        print(json.dumps(figures))
