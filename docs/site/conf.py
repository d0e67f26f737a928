"""Sphinx's settings for the manual's site. Nothing here may need the network."""

from numpydoc.xref import DEFAULT_LINKS

import bayeslong
from docs.site.reference import CLASSES

project = "bayeslong"
author = "The bayeslong developers"
copyright = f"2026, {author}"
release = bayeslong.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc", "myst_nb", "sphinx_copybutton"]

# Pages and notebooks
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
smartquotes = False

# Docstrings. They give the types, and put code between single backticks.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
add_module_names = False
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True

# A type links to its page if it is ours. Links to other projects would need their inventories.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS} | {
    cls.__name__: f":py:class:`~{name}`" for cls, name in CLASSES.items()
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_sidebars = {"index": []}
html_theme_options = {"navbar_align": "left", "show_toc_level": 2}
copybutton_exclude = ".linenos, .gp, .go"
