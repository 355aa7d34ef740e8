"""Delimited text: finding its encoding and its delimiter."""

import codecs
import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from statistics import mode

from lqpbench.market.grid import Grid, Line, make_grid
from lqpbench.qp.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A comma may be a decimal mark and a space may be padding, so the others win a tie.
_DELIMITERS = "\t;|, "
# Bytes that are not UTF-8 count as Windows-1252. A byte-order mark may survive in joined files.
_STRAY_BYTES = {0xFEFF: ""} | {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_SAMPLED_BYTES = 4096
_SAMPLED_LINES = 300
_MOST_LINES = 0.6
_MOST_BREAKS_IN_A_ROW = 3


def read_text(name: str, content: bytes, encoding: str | None) -> Grid:
    """The cells of a CSV, TSV or the like."""
    encoding, notes = _choose_encoding(name, content, encoding)
    if content.lstrip()[:1] == b"<":
        raise InputError(f"{name} is a web page or XML, not a table; download it again as CSV.")
    delimiter = _choose_delimiter(list(itertools.islice(_lines(content, encoding), _SAMPLED_LINES)))
    grid = make_grid(name, _rows(name, _lines(content, encoding), delimiter), delimiter)
    return replace(grid, notes=notes)


def _choose_encoding(name: str, content: bytes, wanted: str | None) -> tuple[str, tuple[str, ...]]:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding, ()
    head = content[:_SAMPLED_BYTES]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4 > head[1 - start :: 2].count(0):
            return encoding, ()
    if b"\0" in head:
        raise InputError(f"{name} is not a table; give CSV, TSV, zip, gzip, xlsx or Parquet.")
    try:
        if not content.isascii():
            content.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(name, content, wanted)
    return "utf-8", ()


def _code_page(name: str, content: bytes, wanted: str | None) -> tuple[str, tuple[str, ...]]:
    if wanted is None:
        note = f"{name} is not Unicode: read as Windows-1252. If names look wrong, pass --encoding."
        return "utf-8", (note,)
    try:
        content.decode(wanted)
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"{name} cannot be read with --encoding {wanted} ({error}); "
            "name its code page, such as cp1251, or save it as UTF-8."
        ) from None
    return wanted, ()


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, errors=errors)
    for line in stream:
        # DOS ends a file with Ctrl-Z.
        yield line.rstrip("\x1a") if line.isascii() else line.translate(_STRAY_BYTES)


def _choose_delimiter(lines: list[str]) -> str:
    """The first delimiter that most rows of data hold, else the commonest."""
    data = [line.strip() for line in lines if any(map(str.isdigit, line))] or lines or [""]
    holding = Counter({mark: sum(mark in line for line in data) for mark in _DELIMITERS[:-1]})
    for mark in _DELIMITERS:
        counts = [line.count(mark) for line in data]
        if mode(counts) or holding[mark] > _MOST_LINES * len(data):
            return mark
    return holding.most_common(1)[0][0]


def _rows(name: str, lines: Iterator[str], delimiter: str) -> Iterator[Line]:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if reader.line_num - number > _MOST_BREAKS_IN_A_ROW:
                raise csv.Error("a quotation mark is never closed")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, line {number}: {error}; check the quotation marks from there on."
        ) from None
