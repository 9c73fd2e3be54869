"""Typesets the docstrings' formulas, which are written in Unicode so that ``help`` shows them well."""

import re

from docutils import nodes

# Code is ASCII, and has no powers, no short subscripts and no matrix beside a vector.
_SIGNS = re.compile(r"[^\x00-\x7f]|\^|\b[A-Za-z]_(\w\w?\b|\{)|\b[A-Z] [a-z]\b")
_RAISED = str.maketrans("²ᵀᴴ⁻¹", "2TH-1")
_SYMBOLS = {"Σ": r"\sum ", "½": r"\frac{1}{2}", "·": r"\cdot ", "*": r"\ast ", "'": "′"}
_PAIRS = {"ρ/2": r"\frac{ρ}{2}", "x̂": r"\hat{x}", "ẑ": r"\hat{z}", "ŝ": r"\hat{s}"}
_WORD = r"[A-Za-z]{2,}(?:_[a-z]{3,})*"
_TOKEN = re.compile(
    rf"""(?P<root>√(?:\((?:[^()]*)\)|\w))
    |(?P<raised>[²ᵀᴴ⁻¹]+)
    |(?P<lowered>_(?:\{{[^}}]*\}}|[A-Za-z]+))
    |(?P<words>\ ?{_WORD}(?:\ {_WORD})*\ ?)
    |ρ/2|x̂|.""",
    re.VERBOSE,
)


def latex(formula):
    """Return a formula in Unicode as LaTeX."""

    def translated(token):
        text = token[0]
        if token["root"]:
            return rf"\sqrt{{{latex(text[1:].strip('()'))}}}"
        if token["raised"]:
            return f"^{{{text.translate(_RAISED)}}}"
        if token["lowered"]:
            index = text[1:].strip("{}")
            return f"_{{{index if len(index) <= 2 else latex(index)}}}"
        if token["words"]:
            before, after = (r"\," * (end == " ") for end in (text[0], text[-1]))
            return rf"{before}\text{{{text.strip()}}}{after}"
        return (_SYMBOLS | _PAIRS | {"{": r"\{", "}": r"\}"}).get(text, text)

    return _TOKEN.sub(translated, " ".join(formula.split()))


def is_formula(text):
    """Tell a formula from code."""
    return bool(_SIGNS.search(text)) and "@" not in text


def _typeset(app, tree):
    if not app.env.docname.startswith("api/"):
        return
    for literal in list(tree.findall(nodes.literal)):
        if is_formula(text := literal.astext()):
            literal.replace_self(nodes.math(text, latex(text)))
    for block in list(tree.findall(nodes.literal_block)):
        if is_formula(text := block.astext()) and not text.startswith(">>>"):
            lines = map(latex, text.splitlines())
            block.replace_self([nodes.math_block(line, line, number=None) for line in lines])


def setup(app):
    """Look at each page of the reference as it is read, before its names become links."""
    app.connect("doctree-read", _typeset, priority=400)
    return {"parallel_read_safe": True}
