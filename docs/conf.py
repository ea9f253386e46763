"""The site that `make docs` builds from these pages and the docstrings."""

from docutils import nodes
from latex2mathml.converter import convert

import lbfgs_jax

project, release = "lbfgs-jax", lbfgs_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_math_renderer = "mathml"


def as_mathml(display):
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""

    def visit(translator, node):
        # The theme makes a block scroll, which would clip superscripts without this room.
        formula = convert(node.astext(), display=display)
        room = '<math style="padding: 0.5em 0"' if display == "block" else "<math"
        translator.body.append(formula.replace("<math", room, 1))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
