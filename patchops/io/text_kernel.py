"""A table of numbers, as people and spreadsheets save it."""

import itertools
import re
from pathlib import Path

import charset_normalizer
import numpy as np

from patchops._runtime.checks import Array

_MAX_BYTES = 1 << 25
# A spreadsheet's error, such as #DIV/0! or #N/A, is a missing number and no comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_SEPARATOR = re.compile(r"\s*[,;|]\s*|\s+")


def read_table(path: Path) -> Array:
    """Return the rows of numbers in a text file, below any title or header."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a text kernel; save it as .npy or TIFF.")
    # Rows of digits and signs are no language, so no text is too disorderly to pass.
    content = str(charset_normalizer.from_path(path, threshold=1).best() or "")
    # MATLAB and JSON may put every row on one line.
    content = re.sub(r"\][ \t]*,?[ \t]*\[", "\n", content).replace("\u2212", "-")
    content = re.sub(r"\[[^]]*;[^]]*\]", lambda match: match[0].replace(";", "\n"), content)
    content = re.sub(r"[\[\]\x1a\u200b\ufeff`]", " ", _COMMENT.sub("", content))
    numbered = enumerate(content.splitlines(), 1)
    lines = {number: line.strip() for number, line in numbered if line.strip(",;\"' \t")}
    width = len(_cells(lines[max(lines)])) if lines else 0
    lines = dict(itertools.dropwhile(lambda item: _is_title(item[1], width), lines.items()))
    if not (text := "\n".join(lines.values())):
        raise ValueError(f"{path} holds no numbers.")
    if all(re.fullmatch(r"-?0,\d+", line) for line in lines.values()):
        raise ValueError(f"{path} could be one column with decimal commas, or two; use points.")
    spaced = len(text.split()) > len(lines) and all(map(_NUMBER.fullmatch, text.split()))
    quoted_or_tabbed = re.search(r"\d\"?\t|\"[-+]?\d+,\d", text)
    if re.search("[;|].", text) or ("." not in text and (spaced or quoted_or_tabbed)):
        lines = {n: re.sub(r"(?<=\d),(?=\d)", ".", line) for n, line in lines.items()}
    rows = {n: _cells(line) for n, line in lines.items()}
    # pandas numbers the columns, and by default the rows too.
    header = rows[first := min(rows)]
    skip, numbers = header[0] == "", list(map(str, range(max(len(header), 3))))
    if header[skip:] == numbers[: max(len(header) - skip, 2)] and (skip or "." in text):
        rows = {n: cells[skip:] for n, cells in rows.items() if n > first}
    width = len(next(iter(rows.values()), ()))
    for n, cells in rows.items():
        if wrong := [cell[:20] for cell in cells if not _NUMBER.fullmatch(cell)]:
            raise ValueError(f"{path}, line {n}: {wrong[0]!r} is not a number. Fill every cell.")
        if len(cells) != width:
            raise ValueError(f"{path}, line {n}: {len(cells)} numbers; the first row has {width}.")
    return np.array(list(rows.values()), float)


def _cells(line: str) -> list[str]:
    return _SEPARATOR.split(re.sub("[\"']", "", line).strip().rstrip(",;| \t"))


def _is_title(line: str, width: int) -> bool:
    """Tell a title or a header from a row of numbers, even one with a faulty cell."""
    cells = _cells(line)
    numbers, words = sum(map(bool, map(_NUMBER.fullmatch, cells))), re.search(r"[^\W\d]{2}", line)
    return not numbers or bool(words and 2 * numbers < len(cells) + (len(cells) != width))
