"""Sphinx's settings. build.py passes them, with the pages that it has prepared."""

import reference
from sphinx.application import Sphinx

project = html_title = "liegrad"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_heading_anchors = 4  # the anchors that GitHub makes
highlight_language = "text"
smartquotes_action = "D"  # dashes only: a quoted option must keep its straight quotes

add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
# "Returns" is free text, so that a colon in it does not make a type of what precedes it.
napoleon_custom_sections = ["Returns", ("Attributes", "params_style")]
napoleon_numpy_docstring = False
napoleon_use_param = False  # one entry may describe several arguments
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_search_summary = False  # a page that is opened from the disk may not fetch the others
html_copy_source = html_show_copyright = False


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", reference.to_rst, priority=100)  # before napoleon reads the sections
