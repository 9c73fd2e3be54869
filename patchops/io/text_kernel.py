"""A table of numbers, as people and spreadsheets save it."""

import codecs
import re
from pathlib import Path

import numpy as np

from patchops._runtime.checks import Array

_MAX_BYTES = 1 << 25
# A spreadsheet's error, such as #DIV/0! or #N/A, is a missing number and no comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?(e[-+]?\d+)?", re.IGNORECASE)


def read_table(path: Path) -> Array:
    """Return the rows of numbers in a text file."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a text kernel; save it as .npy or TIFF.")
    # MATLAB and JSON may put every row on one line.
    content = re.sub(r"\][ \t]*,?[ \t]*\[", "\n", _decode(path.read_bytes()))
    content = re.sub(r"\[[^]]*;[^]]*\]", lambda match: match[0].replace(";", "\n"), content)
    lines = {}
    for number, line in enumerate(content.splitlines(), 1):
        line = (
            re.sub(r"[\[\]\x1a\u200b\ufeff]", " ", _COMMENT.sub("", line))
            .replace("\u2212", "-")
            .strip()
        )
        if line.strip(",;\"' \t") and not line.lower().startswith("sep="):
            lines[number] = line
    if not lines:
        raise ValueError(f"{path} holds no numbers.")
    if all(re.fullmatch(r"-?0,\d+", line) for line in lines.values()):
        raise ValueError(
            f"{path} could be one column with decimal commas, or two; use decimal points."
        )
    text = "\n".join(lines.values())
    words = text.split()
    spaced = len(words) > len(lines) and all(map(_DECIMAL_COMMA.fullmatch, words))
    decimal_commas = spaced or (
        "." not in text and bool(re.search(r"[;|]|\d\"?\t|\"[-+]?\d+,\d", text))
    )
    rows = {number: _numbers(path, number, line, decimal_commas) for number, line in lines.items()}
    width = len(next(iter(rows.values())))
    for number, row in rows.items():
        if len(row) != width:
            raise ValueError(
                f"{path}, line {number}: {len(row)} numbers, where the first row has {width}."
            )
    return np.array(list(rows.values()))


def _decode(raw: bytes) -> str:
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _numbers(path: Path, number: int, line: str, decimal_commas: bool) -> list[float]:
    if decimal_commas:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    values = []
    for word in re.split(r"\s*[,;|]\s*|\s+", re.sub("[\"']", "", line).strip().rstrip(",;| \t")):
        try:
            values.append(float(word))
        except ValueError:
            raise ValueError(
                f"{path}, line {number}: {word[:20]!r} is not a number. Fill every cell, and start "
                "any line of text with #."
            ) from None
    return values
