"""The manual as a Sphinx site. The pages are plain Markdown, so all that Sphinx needs is here."""

import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import rl_platform

project = html_title = "rl-platform"
release = rl_platform.__version__

extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False  # As on GitHub, "$5 and $6" is no equation.
myst_heading_anchors = 6
nitpicky = True
smartquotes = False  # They would turn --flag into a dash.

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_use_index = False


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Build the sidebar from index.md: each heading is a section of the pages linked under it."""
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        pages = "\n".join(re.findall(r"^- \[.*?\]\((\S+)\.md\)", section, re.MULTILINE))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def write_mathml(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Browsers draw MathML themselves, whereas MathJax would come from the network."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
