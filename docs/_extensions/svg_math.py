"""Typesets mathematics as SVG when the manual is built, so that a page needs no script or network."""

import html
from xml.etree import ElementTree

import ziamath
from docutils import nodes

_SIZE = 17
ziamath.config.svg2 = False  # Glyphs are then plain paths, whose ids cannot clash within a page.
ziamath.config.precision = 2


def _svg(source, inline):
    formula = ziamath.Latex(source, size=_SIZE, inline=inline, color="currentColor")
    root = formula.svgxml()
    _, top, _, height = map(float, root.get("viewBox").split())
    root.set("style", f"vertical-align: {-top - height:.1f}px")
    root.set("role", "img")
    root.set("aria-label", html.unescape(source))
    return ElementTree.tostring(root, encoding="unicode")


def _inline(writer, node):
    writer.body.append(_svg(node.astext(), inline=True))
    raise nodes.SkipNode


def _block(writer, node):
    style = "text-align: center; overflow-x: auto; margin: 1em 0"
    writer.body.append(f'<div style="{style}">{_svg(node.astext(), inline=False)}</div>')
    raise nodes.SkipNode


def setup(app):
    """Register the renderer "svg"."""
    app.add_html_math_renderer("svg", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}
