"""The settings of the manual's site."""

import re
from pathlib import Path

import jaxrtp

project, author, release = "jaxrtp", "The jaxrtp developers", jaxrtp.__version__
copyright = author
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_templates", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep their outputs, and the tests run them

default_role = "code"
autodoc_typehints = "none"  # the docstrings state the shapes
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may name several
strip_signature_backslash = True  # or a name would lose its trailing underscore
# The other methods of these classes, and all those of the classes not named, are not public.
autosummary_context = {
    "public_methods": {
        "Forest": "normals, n_trees, n_features",
        "Limit": "cut_density",
        "SMC": "init, step, finish",
        "Sampler": "start, advance, is_done, cuts",
    }
}

html_theme, html_title = "sphinx_book_theme", f"jaxrtp {release}"
html_theme_options = {
    "use_fullscreen_button": False,
    "navbar_persistent": [],  # the sidebar has the search box
}
html_static_path, html_css_files = ["_static"], ["site.css"]


def _formulas_as_code(app, kind, name, thing, options, lines):
    """Show an indented line between two blank ones as it is written."""
    text = re.sub(r"\n\n(    \S.*\n)\n", r"\n\n::\n\n\1\n", "\n".join(lines))
    lines[:] = text.split("\n")


def _is_left_out(app, kind, name, thing, skip, options):
    """Leave out what scikit-learn adds to every estimator, and attributes with no entry."""
    is_foreign = str(getattr(thing, "__module__", "")).startswith("sklearn")
    is_attribute = not callable(thing) and not isinstance(thing, property) and name.endswith("_")
    return True if is_foreign or is_attribute else None


def _copy_the_notebooks(app):
    """Put the notebooks among the pages, since Sphinx reads only one folder."""
    (folder := Path(app.srcdir, "tutorials")).mkdir(exist_ok=True)
    for path in Path(app.srcdir).parent.glob("colab/*.ipynb"):
        (folder / path.name).write_text(
            path.read_text("utf-8").replace("](../docs/", "](../"), "utf-8"
        )


def _link_to_the_copies(app, name, source):
    source[0] = source[0].replace("](../colab/", "](tutorials/")


def setup(app):
    app.connect("builder-inited", _copy_the_notebooks)
    app.connect("source-read", _link_to_the_copies)
    app.connect("autodoc-process-docstring", _formulas_as_code, priority=400)
    app.connect("autodoc-skip-member", _is_left_out)
