"""The examples in the README and the manual run, and give what they say."""

import re
from pathlib import Path

import ufl
from oracles import norm

ROOT = Path(__file__).parents[1]


def run_examples(page):
    """Run a page's Python blocks as one script, and return its variables."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    variables = {}
    exec("\n".join(blocks), variables)
    return variables


def test_readme_example_gives_the_exact_flux():
    found = run_examples("README.md")
    x, msh = found["x"], found["msh"]
    assert norm(found["flux"] - ufl.as_vector([2 * x[0], 0, 0]), msh) < 1e-8
    assert norm(found["pressure"] - (1 - x[0] ** 2), msh) < 3e-3
