"""Run a demo inside the test's process, on the test's ranks."""

import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

DEMOS = Path(__file__).parents[2] / "demos"


def run_demo(name, folder, *flags):
    """Return the demo's variables."""
    script = str(DEMOS / f"demo_{name}.py")
    argv = [script, "--output", str(folder), *map(str, flags)]
    with mock.patch.object(sys, "argv", argv), warnings.catch_warnings():
        return runpy.run_path(script)
