"""Small vessels in files, as users bring them."""

import re

import numpy as np

from support.files import saved
from support.manual import ROOT


def cross(folder, tags, across=2, width=4e-3, arm=2):
    """Write two channels that cross, as Gmsh's file. Ends with no entry in ``tags`` are wall, 1."""
    n, ids = across, {}
    span = range(-arm * n, (arm + 1) * n)
    squares = {(i, j) for i in span for j in span if 0 <= i < n or 0 <= j < n}
    names = {(-1, 0): "left", (1, 0): "right", (0, 1): "top", (0, -1): "bottom"}
    lines, cells = [], []
    for i, j in sorted(squares):
        a, b, c, d = (
            ids.setdefault((i + x, j + y), len(ids) + 1)
            for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))
        )
        cells += [f"2 2 9 9 {a} {b} {c}", f"2 2 9 9 {a} {c} {d}"]
        for (x, y), ends in zip(names, ((d, a), (b, c), (c, d), (a, b)), strict=True):
            if (i + x, j + y) not in squares:
                is_end = i + x not in span or j + y not in span
                tag = tags.get(names[x, y], 1) if is_end else 1
                lines.append(f"1 2 {tag} {tag} {ends[0]} {ends[1]}")
    nodes = [f"{k} {width * i / n!r} {width * j / n!r} 0" for (i, j), k in ids.items()]
    elements = [f"{k} {each}" for k, each in enumerate(lines + cells, 1)]
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, rows in (("Nodes", nodes), ("Elements", elements)):
        text += "\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}", ""])
    return saved(folder, "vessel.msh", text)


def pulse_file(folder, name="pulse.csv", period=0.8):
    """Write a smooth pulse whose mean is 1."""
    phases = np.linspace(0, 2 * np.pi, 41)
    rates = 1 + 0.8 * np.sin(phases) + 0.3 * np.sin(2 * phases)
    rows = (
        f"{period * phase / (2 * np.pi)},{rate}" for phase, rate in zip(phases, rates, strict=True)
    )
    return saved(folder, name, "\n".join(["time,rate", *rows, ""]))


def _block(page):
    return re.search(r"```py\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def restart_recipe():
    """Return the manual's code that saves and loads Functions."""
    return "import numpy as np\nfrom mpi4py import MPI\n" + _block("unsteady.md")


def guides_script():
    """Return the manual's script for a pulse, with that recipe."""
    return restart_recipe() + _block("vessels.md")
