"""Sphinx's settings for `make docs`. What is generated or checked is in extensions/."""

import sys
from pathlib import Path

import stpdask

sys.path.insert(0, str(Path(__file__).parent))

project = "stpdask"
release = stpdask.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "extensions.pages",
    "extensions.docstrings",
    "extensions.repository",
    "extensions.checks",
]
source_suffix = {".md": "markdown"}
myst_heading_anchors = 4
myst_enable_extensions = ["deflist"]
smartquotes = False  # they would turn the -- of a flag into a dash

# The docstrings give types in words. The annotations are unions that only a type checker can read.
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
# Set as parameters, an attribute's line may have several names.
napoleon_custom_sections = [("Attributes", "params_style"), ("Raises", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "stpdask"
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_domain_indices = False
html_static_path = ["static"]
html_css_files = ["site.css"]
html_js_files = ["search.js"]
