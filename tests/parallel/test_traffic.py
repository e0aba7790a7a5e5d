"""A rank's traffic follows its own share of a problem."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[2]


def run_on(ranks, *sizes):
    script = Path(__file__).with_name("many_ranks.py")
    folders = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    more = {"PYTHONPATH": folders, "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "2"}
    command = ["mpirun", "-n", str(ranks), sys.executable, script, *map(str, sizes)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=170, env=os.environ | more
    )
    assert not done.returncode, done.stderr
    return json.loads(done.stdout)


def test_eight_ranks_agree_with_one_and_no_collective_grows_with_the_interfaces():
    alone = run_on(1, 3, 6)
    for task, ((small, at_first), (large, then)) in run_on(8, 3, 6).items():
        assert small + large == pytest.approx(alone[task][0][0] + alone[task][1][0], rel=1e-6)
        # The interfaces, and the handles and cavities, have grown by a factor of two to eight.
        for caller, size in then.items():
            assert size <= 20 * 8, f"{task}: {caller}"
            is_a_sample = caller == "sorting.sorted_places"
            assert is_a_sample or size <= max(at_first.get(caller, 0), 6 * 8), f"{task}: {caller}"


def test_no_collective_goes_round_the_log():
    names = (
        "allgather allgatherv gather gatherv alltoall alltoallv allreduce bcast scatter scatterv"
    )
    for path in (ROOT / "dolfinx_divfree").rglob("*.py"):
        # The one that spreads an error has a single number, and lies below the log's module.
        if path.name not in ("messages.py", "_errors.py"):
            nodes = ast.walk(ast.parse(path.read_text()))
            used = {node.attr.lower() for node in nodes if isinstance(node, ast.Attribute)}
            assert not used & set(names.split()), path
