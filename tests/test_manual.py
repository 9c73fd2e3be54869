"""Every example and every Python snippet of the manual runs."""

import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
from PIL import Image

import patchops as po
from benchmarks import manual
from benchmarks.protocol import table
from tests.helpers import framework

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda p: p.stem)
def test_an_example_draws_its_figure(script, tmp_path, monkeypatch):
    if script.stem.startswith("with_"):
        framework(script.stem.removeprefix("with_"))
    if script.stem.startswith("learn_"):
        framework("torch")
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
    if "import torch" in page.read_text("utf-8"):
        framework("torch")
    for snippet in SNIPPET.findall(page.read_text("utf-8")):
        exec(compile(snippet, page.name, "exec"), names)
    assert "po" in names


PLACES = "Before.\n\n<!-- one -->\nold\n<!-- end -->\n\n<!-- other -->\nkept\n<!-- end -->\n"


def test_a_benchmark_replaces_its_own_table_and_no_other(tmp_path):
    (page := tmp_path / "page.md").write_text(PLACES)
    with manual.filling("one", tmp_path):
        table("Title", ["a"], [[r"\1"]])
    expected = "\nTitle (`one`):\n\n| a |\n|---|\n| \\1 |\n"
    assert page.read_text() == PLACES.replace("old", expected)


def test_a_benchmark_that_fails_leaves_the_manual_as_it_was(tmp_path):
    (page := tmp_path / "page.md").write_text(PLACES)
    with pytest.raises(ZeroDivisionError), manual.filling("one", tmp_path):
        table("Title", ["a"], ([1 / n] for n in (1, 0)))
    assert page.read_text() == PLACES


def test_the_manual_has_one_place_for_each_section():
    # The source is read, since importing it needs every peer.
    source = (ROOT / "benchmarks/__main__.py").read_text("utf-8")
    sections = re.findall(r"\.(\w+),", source.split("SECTIONS = ")[1].split(")")[0])
    text = "".join(page.read_text("utf-8") for page in PAGES)
    places = re.findall(r"^<!-- (?!end)(\S+) -->$", text, re.MULTILINE)
    assert sorted(places) == sorted(name.replace("_", "-") for name in sections)
