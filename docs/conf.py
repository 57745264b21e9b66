"""Sphinx's settings for `make docs`. The site's sources are the pages that the repository shows."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import nbmf_zoo

project, release = "nbmf_zoo", nbmf_zoo.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
    "sphinx-mathjax-offline",
]

external_toc_path = "docs/contents.yml"
include_patterns = ["*.md", "docs/**", "models/**", "inference/**", "notebooks/*"]
exclude_patterns = [".*", "build", "out"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are committed with their outputs, and `make notebooks` runs them.
nb_execution_mode = "off"

default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["notebooks.css"]


def keep_indented_blocks(app: Sphinx, *described: object) -> None:
    """Mark the indented paragraphs of a docstring, such as a model's equations, as literal text."""
    lines = described[-1]
    assert isinstance(lines, list)
    for i, line in enumerate(lines):
        if re.fullmatch("(Args|Attributes|Returns|Raises|Warns|Examples):", line):
            return
        if i >= 2 and line.startswith(" ") and not lines[i - 1] and lines[i - 2][:1].strip():
            lines[i - 2] += ":" if lines[i - 2].endswith(":") else " ::"


def keep_first_line(app: Sphinx, kind: str, *described: object) -> None:
    """Start a property's text with an empty comment, so that Napoleon sees no `type:` in it."""
    lines = described[-1]
    assert isinstance(lines, list)
    if kind in ("property", "attribute") and lines:
        lines[:0] = ["..", ""]


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Give the README the name that a web server looks for."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    # This priority puts them before Napoleon, which rewrites the docstrings.
    app.connect("autodoc-process-docstring", keep_indented_blocks, priority=400)
    app.connect("autodoc-process-docstring", keep_first_line, priority=400)
    app.connect("build-finished", add_index)
