"""Sphinx's settings. `make docs` builds the site into build/site."""

import sys
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[2])]

from epijax import __version__  # noqa: E402

project = "epijax"
release = __version__
extensions = ["myst_parser", "site_pages", "site_formulas"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6
myst_dmath_allow_digits = False  # "$5 and $6" are prices
html_math_renderer = "mathml"
default_role = "literal"  # docstrings quote code as Markdown does
highlight_language = "text"
smartquotes = False  # it would make a dash of a --flag
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"epijax {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
