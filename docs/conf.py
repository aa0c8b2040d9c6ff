"""The manual as a site: sphinx-build -W docs build/site."""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import marreg

sys.path.insert(0, str(Path(__file__).parent / "_ext"))
from public_interface import exported, returned

DOCS = Path(__file__).parent

project = "marreg"
author = "the marreg developers"
copyright = f"2026, {author}"
release = marreg.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "example_figures",
    "reference_pages",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # option values are written in straight quotes

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
# Types link to marreg's own classes alone: other manuals could be found only over the network.
numpydoc_xref_aliases = {word: word for word in DEFAULT_LINKS} | {
    value.__name__: f":py:obj:`~{name}`" for name, value in (exported() | returned()).items()
}
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"marreg {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_sidebars = {page.stem: [] for page in DOCS.glob("*.md")}
html_theme_options = {
    "header_links_before_dropdown": 6,
    "navbar_align": "left",
    "secondary_sidebar_items": {"**": ["page-toc"]}
    | {f"validation/{page.stem}": [] for page in DOCS.glob("validation/*.md")},  # wide tables
}
