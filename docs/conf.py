"""Sphinx's settings. The demos' pages are written from their scripts."""

from pathlib import Path
from typing import Any

import jupytext
from docutils import nodes
from latex2mathml.converter import convert

import dolfinx_divfree

project = html_title = "dolfinx_divfree"
release = dolfinx_divfree.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns fit.
html_math_renderer = "mathml"
html_show_copyright = add_module_names = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "inherited-members": "DirichletBC"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

_DOCS = Path(__file__).parent
_PICTURES = {"hydroelastic": "vessel"}


def write_demo_pages() -> None:
    """Turn each demo into a page, with its command and its picture."""
    (_DOCS / "demos").mkdir(exist_ok=True)
    for script in (_DOCS.parent / "demos").glob("demo_*.py"):
        name = script.stem.removeprefix("demo_")
        cells = jupytext.read(script, fmt="py:light").cells
        parts = [
            f"```python\n{c.source}\n```" if c.cell_type == "code" else c.source for c in cells
        ]
        picture = f"![The result](../images/{_PICTURES.get(name, name)}.png)"
        parts[1:1] = [f"```sh\n./run demo {name}\n```", picture]
        (_DOCS / "demos" / f"{name}.md").write_text("\n\n".join(parts) + "\n")


def write_formula(translator: Any, node: nodes.Element) -> None:
    """Write MathML, which browsers draw with no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f"<p>{markup}</p>" if is_block else markup)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    """Hook those two into Sphinx."""
    write_demo_pages()
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
