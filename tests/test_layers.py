"""The package's layers import one way, and keep out of each other's insides."""

import ast
import graphlib
import os
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "dolfinx_divfree"
LAYERS = [
    ("_arrays", "_errors", "_shortcuts"),
    ("_parallel",),
    ("_linalg",),
    ("_fem.reference",),
    ("_fem.hooks",),
    ("_fem",),
    ("_meshes",),
    ("_spaces.bases",),
    ("_spaces.constraints",),
    ("_solvers",),
    ("_spaces",),  # The public subspaces, whose projections solve.
    ("_problems",),
    ("_applications",),
    ("io", "adjoint", "flow"),
    ("__init__",),
]
"""A layer imports from earlier rows alone. A folder stands for what no other entry names."""

SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """Return the dotted names that a module imports from the package."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return [name.partition(".")[2] for name in names if name.startswith("dolfinx_divfree.")]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_follow_the_layers_and_close_no_circle():
    level = {layer: row for row, layers in enumerate(LAYERS) for layer in layers}
    graph = {}

    def layer_of(module):
        return max((each for each in level if f"{module}.".startswith(f"{each}.")), key=len)

    for module, tree in SOURCES.items():
        graph[module] = {n if n in SOURCES else n.rpartition(".")[0] for n in imported(tree)}
        mine = layer_of(module)
        for layer in set(map(layer_of, graph[module])) - {mine}:
            assert level[layer] < level[mine], f"{module} imports {layer}"
    graphlib.TopologicalSorter(graph).prepare()


def test_the_top_has_at_most_nine_folders():
    assert len({module.partition(".")[0] for module in SOURCES if "." in module}) <= 9


def test_no_function_imports():
    for module, tree in SOURCES.items():
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
            inner = [n for n in ast.walk(function) if isinstance(n, ast.Import | ast.ImportFrom)]
            assert not inner, f"{module}.{function.name}"


def test_private_attributes_are_read_by_their_own_module_or_by_compat():
    for module, tree in SOURCES.items():
        nodes = [n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and is_private(n.attr)]
        own = {node.attr for node in nodes if isinstance(node.ctx, ast.Store)}
        selves = {"self", "super()"} | {
            ast.unparse(node.targets[0])
            for node in ast.walk(tree)
            if isinstance(node, ast.Assign) and ast.unparse(node.value) == "weakref.proxy(self)"
        }
        foreign = {node.attr for node in nodes if ast.unparse(node.value) not in selves} - own
        assert not foreign or module == "_fem.hooks.compat", f"{module} reads {foreign}"
        assert not [name for name in imported(tree) if is_private(name.rpartition(".")[2])]


def test_nothing_asks_which_kind_of_space_it_has():
    kinds = {"DivFreeSpace", "CotreeGauge", "Divergence", "SplitDivergence", "Solenoidal", "Gauge"}
    for module, tree in SOURCES.items():
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            if ast.unparse(call.func) == "isinstance":
                names = {n.id for n in ast.walk(call.args[1]) if isinstance(n, ast.Name)}
                assert not names & kinds, module


def test_demos_and_benchmarks_use_public_names_alone():
    for path in [*ROOT.glob("demos/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]:
        assert not [n for n in imported(ast.parse(path.read_text())) if is_private(n)], path


@pytest.mark.skipif(not (ROOT / ".venv/bin/pip").exists(), reason="./run borrows its DOLFINx")
def test_run_hides_another_dolfinx_but_not_the_users_modules(tmp_path):
    for name, text in (("old/dolfinx/__init__.py", "__version__ = '0.10.0'"), ("own/mine.py", "")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    path = f"{tmp_path / 'old'}:{tmp_path / 'own'}"
    code = "import mine, dolfinx_divfree, dolfinx; print(dolfinx.__version__)"
    done = subprocess.run(
        [ROOT / "run", "python", "-c", code],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.stdout.startswith("0.11."), done.stderr
