"""Formulas become MathML when the site is built, so reading them needs no script or network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def visit(writer: HTML5Translator, node: nodes.Element) -> None:
    block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if block else "inline")
    # The converter passes on what it does not know, as text.
    if unknown := re.findall(r"\\[A-Za-z]+|&(?!#)", mathml):
        logging.getLogger(__name__).warning(f"no MathML for {unknown}", location=node)
    writer.body.append(f'<div class="math">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
