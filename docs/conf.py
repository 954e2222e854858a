"""Builds the manual as a site: `sphinx-build -W docs build/site`."""

import sys
from dataclasses import is_dataclass
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from pydsse import __version__

project = "pydsse"
author = copyright = "The pydsse developers"
release = __version__
root_doc = "contents"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"  # the docstrings put code in single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# These two let a docstring describe several names on one line.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_keyword = False
smartquotes = False

html_theme = "furo"
html_title = f"pydsse {release}"
html_show_copyright = False
html_math_renderer = "mathml"


def _inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_math(writer, node):
    writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _signature(_app, _what, name, member, *_):
    """Users get results from functions, so their constructors are not shown."""
    return ("", None) if is_dataclass(member) and name != "pydsse.Method" else None


def setup(app):
    app.connect("autodoc-process-signature", _signature)
    # Equations become MathML, which browsers typeset without fetching a script.
    app.add_html_math_renderer("mathml", (_inline_math, None), (_block_math, None))
