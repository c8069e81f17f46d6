"""Sphinx settings. Build with ``sphinx-build -W doc doc/_build``."""

from typing import Any

from sklearn_lewis import __version__

project = "sklearn-lewis"
release = __version__
copyright = "2026, the sklearn-lewis developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
smartquotes = False  # Quotes in the types of parameters are Python's.
default_role = "py:obj"
myst_heading_anchors = 3
# Properties that come from scikit-learn refer to terms of its own glossary.
suppress_warnings = ["ref.term"]

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "notebook_extensions": set(),
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 3600,  # Times belong in the benchmarks.
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["code.css"]
# One sidebar leaves room for code: the API and the gallery list their pages, and the
# other pages their headings.
html_sidebars = {
    "[!ag]*": [],
    "groups": [],
}
html_theme_options = {
    "header_links_before_dropdown": 5,
    "secondary_sidebar_items": {"[!ag]*": ["page-toc"], "groups": ["page-toc"]},
}


def _is_inherited(app: Any, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """Leave out what scikit-learn gives every estimator, and what Attributes lists."""
    is_ours = (getattr(member, "__module__", None) or "").startswith("sklearn_lewis")
    return None if is_ours else True


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _is_inherited)
