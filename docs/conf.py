"""Sphinx's settings. `make docs` builds the site."""

from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

from sleepfc_jax import __version__

project, release = "sleepfc-jax", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
smartquotes = False  # quotes in docstrings are often code
default_role = "literal"  # docstrings put code between single backticks
myst_heading_anchors = 3  # so that a link to a heading is written as on GitHub
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True


def skip_fields(app: Sphinx, kind: str, name: str, member: object, *_: Any) -> bool | None:
    """A class describes its fields in its own docstring."""
    return None if kind == "module" or callable(member) or isinstance(member, property) else True


def require_docstring(app: Sphinx, kind: str, name: str, member: object, options: Any, lines: list[str]) -> None:
    if not any(lines):
        logging.getLogger(__name__).warning("the public name %s has no docstring", name)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-docstring", require_docstring)
