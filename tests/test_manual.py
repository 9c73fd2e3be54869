"""Every example and every Python snippet of the manual runs."""

import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from PIL import Image

import patchops as po
from tests.helpers import framework

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda p: p.stem)
def test_an_example_draws_its_figure(script, tmp_path, monkeypatch):
    if script.stem.startswith("with_"):
        framework(script.stem.removeprefix("with_"))
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: plt.savefig("figure.png"))
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert len(set(Image.open("figure.png").convert("L").tobytes())) > 20
    assert not re.search(r"^(from|import) (_|patchops\.)", script.read_text("utf-8"), re.MULTILINE)


def test_the_reference_lists_each_public_name_once():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(po.__all__)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SNIPPET.search(p.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_a_pages_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in SNIPPET.findall(page.read_text("utf-8")):
        exec(compile(snippet, page.name, "exec"), names)
    assert "po" in names


@pytest.mark.parametrize(
    ("text", "typeset"),
    [
        ("x̂ = C⁻¹ yᵀ", r"\hat{x} = C^{-1} y^{T}"),
        ("Σ_{j ≠ i} W_ij / h_space²", r"\sum _{j ≠ i} W_{ij} / h_{\text{space}}^{2}"),
        ("√(2 τ · weight)", r"\sqrt{2 τ \cdot \,\text{weight}}"),
        ("solve_shifted(b, s)", None),
        ("F @ y", None),
    ],
)
def test_a_docstrings_formulas_are_typeset_and_its_code_is_not(text, typeset):
    pytest.importorskip("docutils", reason="The manual's extra is not installed.")
    tools = runpy.run_path(str(ROOT / "docs/_extensions/docstring_math.py"))
    assert (tools["latex"](text) if tools["is_formula"](text) else None) == typeset
