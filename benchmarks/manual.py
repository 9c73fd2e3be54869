"""Puts a section's tables into the manual, between ``<!-- NAME -->`` and ``<!-- end -->``."""

import contextlib
import io
import re
import sys


def _place(name):
    return re.compile(rf"^<!-- {re.escape(name)} -->\n.*?^<!-- end -->$", re.DOTALL | re.MULTILINE)


def page_of(name, folder):
    """Return the one page that has a place for this section."""
    pages = [page for page in folder.glob("*.md") if _place(name).search(page.read_text("utf-8"))]
    if len(pages) != 1:
        raise SystemExit(f"{len(pages)} pages in {folder} have <!-- {name} -->, and one must.")
    return pages[0]


def fill(name, folder, printed):
    """Replace what stands in the section's place. Its titles become captions that name it."""
    tables = re.sub(r"^### (.*)$", rf"\1 (`{name}`):", printed.strip(), flags=re.MULTILINE)
    page, block = page_of(name, folder), f"<!-- {name} -->\n\n{tables}\n\n<!-- end -->"
    page.write_text(_place(name).sub(lambda _: block, page.read_text("utf-8")), "utf-8")


@contextlib.contextmanager
def filling(name, folder):
    """Put what is printed into the manual, unless the section fails."""
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            yield
    finally:
        sys.stdout.write(printed.getvalue())
    fill(name, folder, printed.getvalue())
