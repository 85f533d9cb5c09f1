"""Sphinx's settings."""

project = "dpcmpi"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
myst_enable_extensions = ["deflist"]
highlight_language = "text"
smartquotes = False  # or --flag would get a dash

default_role = "code"
autodoc_member_order = "groupwise"
autodoc_typehints_format = "short"
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # which a browser will not fetch from local files
html_static_path = ["static"]
html_css_files = ["manual.css"]
