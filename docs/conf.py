"""Sphinx settings. The notebooks keep their outputs; `.ci/run` executes them."""

project = "pymc_randset"
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
default_role = "py:obj"
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = project
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
nb_execution_mode = "off"
numpydoc_show_class_members = False
autodoc_typehints = "none"
