"""Sphinx's settings for the manual.

Usage: sphinx-build --fail-on-warning docs build/site
"""

import sys
from pathlib import Path

import cpssim

sys.path.insert(0, str(Path(__file__).parent / "sphinx"))

project = "cpssim"
author = copyright = "The cpssim developers"
release = cpssim.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxcontrib.katex",
    "manual",
    "python_reference",
]
# The front page has another suffix, so that it does not count as a page of the manual.
source_suffix = {".md": "markdown", ".myst": "markdown", ".rst": "restructuredtext"}
exclude_patterns = ["sphinx", "search.md"]  # see SEARCHES in sphinx/manual.py

myst_enable_extensions = ["dollarmath", "html_image"]
myst_dmath_double_inline = True
myst_heading_anchors = 6
smartquotes = False  # it would turn the -- of an option into a dash

default_role = "literal"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_preprocess_types = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

# KaTeX's script comes with its extension, but its fonts would come from the internet. As MathML,
# equations need none of those.
katex_options = 'output: "mathml", throwOnError: false'
katex_css_path = "manual.css"

html_theme = "furo"
html_title = f"cpssim {release}"
html_static_path = ["sphinx/static"]
html_copy_source = False
