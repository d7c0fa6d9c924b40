project = "bayes-pjsb"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


def _hide_internals(app, what, name, member, skip, options):
    """Members whose docstring says "Internal" join the layers, and are no part of the interface."""
    return True if "Internal" in (getattr(member, "__doc__", None) or "") else None


def setup(app):
    app.connect("autodoc-skip-member", _hide_internals)
