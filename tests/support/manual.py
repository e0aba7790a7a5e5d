"""Running the manual's examples, and reading their results."""

import re
from pathlib import Path

import numpy as np
from dolfinx import geometry

ROOT = Path(__file__).parents[2]


def run_examples(page, sections=None, edit=lambda code: code, **names):
    """Run a page's Python blocks as one script, and return its variables.

    With ``sections``, only those run whose titles begin so, after the page's imports. The other
    ``names`` replace those that the script imports.
    """
    text, variables = (ROOT / page).read_text(), {}
    chosen = [s for s in text.split("\n## ") if sections is None or s.startswith(sections)]
    code = "\n".join(re.findall(r"```python\n(.*?)```", "\n".join(chosen), re.DOTALL))
    if sections:
        imports = re.compile(r"^(?:from \S+ )?import .*", re.MULTILINE)
        exec("\n".join(imports.findall(text)), variables)
        code = imports.sub("", code)
    exec(edit(code), variables := variables | names)
    return variables


def value_at(u, x, y):
    """Return the mean of a Function's values in the cells at a point."""
    msh, point = u.function_space.mesh, np.array([[x, y, 0]])
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2, padding=1e-9), point)
    cells = geometry.compute_colliding_cells(msh, near, point).array
    cells = cells[cells < msh.topology.index_map(2).size_local]
    values = u.eval(point.repeat(cells.size, axis=0), cells).ravel() if cells.size else []
    return np.concatenate(msh.comm.allgather(values)).mean()
