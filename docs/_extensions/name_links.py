"""Links each public name in the manual's prose to its page of the reference."""

import re

from docutils import nodes
from sphinx import addnodes

import patchops


def _link(app, tree):
    for literal in list(tree.findall(nodes.literal)):
        name = re.fullmatch(r"(\w+)([(.].*)?", literal.astext())
        if not name or name[1] not in patchops.__all__:
            continue
        if isinstance(literal.parent, addnodes.pending_xref):
            literal.parent["py:module"] = literal.parent.get("py:module") or "patchops"
        elif not isinstance(literal.parent, nodes.reference | nodes.title):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"patchops.{name[1]}"}
            literal.replace_self(addnodes.pending_xref("", literal.deepcopy(), **target))


def setup(app):
    """Look at each page as it is read."""
    app.connect("doctree-read", _link)
    return {"parallel_read_safe": True}
