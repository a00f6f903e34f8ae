"""Sphinx's settings. Nothing here may need a network, either to build the site or to read it."""

from importlib.metadata import version as _version

project = "feedergym"
release = _version("feedergym")
extensions = ["myst_parser"]

# Markdown reads as on a git host: headings have the same anchors, and --flags keep their dashes.
myst_heading_anchors = 6
myst_enable_extensions = ["html_image", "strikethrough"]
smartquotes = False
highlight_language = "none"

default_role = "py:obj"
add_module_names = False
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"feedergym {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = html_domain_indices = False
html_show_search_summary = False  # A browser would refuse to fetch them from a folder.
