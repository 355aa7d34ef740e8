"""Delimited text: its encoding, its delimiter and its cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from statistics import mode

import numpy as np
import pyarrow as pa
import pyarrow.csv

from lqpbench.market.cells.grid import TOP_ROWS, Block, NoTableError
from lqpbench.market.limits import check_bytes, check_values, too_large
from lqpbench.qp.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A comma may be a decimal mark and a space may be padding, so the others win a tie.
_DELIMITERS = "\t;|, "
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
# Stooq's header starts with <TICKER>, and is no web page.
_MARKUP = re.compile(r"\s*<(?!\w+> *[,;|\t])")
_BLOCK_CHARACTERS = 1 << 22
_LONGEST_LINE = 1 << 22
_SAMPLED_BYTES = 4096
_MOST_LINES = 0.6
_MOST_BREAKS_IN_A_ROW = 3


def read_text(
    name: str, stream: io.BufferedReader, encoding: str | None, notes: list[str]
) -> tuple[Iterator[Block], str]:
    """The blocks of a CSV, TSV or the like, and its delimiter."""
    parts = (_decoded(name, part, encoding, notes) for part in _parts(name, stream))
    first = next(parts, "")
    if _MARKUP.match(first):
        raise InputError(f"{name} is a web page or XML, not a table; download it again as CSV.")
    delimiter = _choose_delimiter(first.split("\n", 2 * TOP_ROWS)[: 2 * TOP_ROWS])
    return _blocks(name, itertools.chain([first], parts), delimiter), delimiter


def _parts(name: str, stream: io.BufferedReader) -> Iterator[str]:
    """Whole lines, some megabytes at a time."""
    encoding = _unicode_form(name, stream.peek(_SAMPLED_BYTES)[:_SAMPLED_BYTES])
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    with io.TextIOWrapper(stream, encoding, errors=errors) as text:
        size = 0
        while part := text.read(_BLOCK_CHARACTERS):
            lines = [text.readline(_LONGEST_LINE) for _ in range(1 if size else TOP_ROWS)]
            if max(map(len, lines)) == _LONGEST_LINE:
                raise too_large(name, f"has a line of over {_LONGEST_LINE:,} characters, the limit")
            part += "".join(lines)
            for _ in range(_MOST_BREAKS_IN_A_ROW):
                if part.count('"') % 2:
                    part += text.readline(_LONGEST_LINE)
            check_bytes(name, size := size + len(part))
            yield part


def _unicode_form(name: str, head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4 > head[1 - start :: 2].count(0):
            return encoding
    if b"\0" in head:
        raise NoTableError(f"{name} is not a table; give CSV, TSV, zip, gzip, xlsx or Parquet.")
    return "utf-8"


def _decoded(name: str, part: str, code_page: str | None, notes: list[str]) -> str:
    """Bytes that were not UTF-8 are read by a code page."""
    if not part.isascii() and _NOT_UTF8.search(part):
        if code_page is None:
            part = part.translate(_WINDOWS_1252)
            remedy = "If names look wrong, pass --encoding."
            notes.append(f"{name} is not Unicode: read as Windows-1252. {remedy}")
        else:
            try:
                part = part.encode("utf-8", "surrogateescape").decode(code_page)
            except (LookupError, UnicodeError) as error:
                raise InputError(
                    f"{name} cannot be read with --encoding {code_page} ({error}); "
                    "name its code page, such as cp1251, or save it as UTF-8."
                ) from None
    # A byte-order mark may survive within joined files, and DOS ends a file with Ctrl-Z.
    return part.replace("\ufeff", "").replace("\x1a", "")


def _choose_delimiter(lines: list[str]) -> str:
    """The first delimiter that most rows of data hold, else the commonest."""
    data = [line.strip() for line in lines if any(map(str.isdigit, line))] or lines
    holding = Counter({mark: sum(mark in line for line in data) for mark in _DELIMITERS[:-1]})
    for mark in _DELIMITERS:
        counts = [line.count(mark) for line in data]
        if mode(counts) or holding[mark] > _MOST_LINES * len(data):
            return mark
    return holding.most_common(1)[0][0]


def _blocks(name: str, parts: Iterator[str], delimiter: str) -> Iterator[Block]:
    start = 1
    for part in parts:
        end = start + part.count("\n") + (not part.endswith("\n"))
        check_values(name, end)
        cells = _regular_cells(part, delimiter)
        if cells is not None and len(cells) == end - start:
            yield Block(np.arange(start, end, dtype=np.int32), cells)
        else:
            yield _ragged_block(name, part, delimiter, start)
        start = end


def _regular_cells(part: str, delimiter: str) -> pa.Table | None:
    """The quick way, for rows of one length without padding before a quotation mark."""
    if delimiter == " " or f'{delimiter} "' in part:
        return None
    width = part.partition("\n")[0].count(delimiter) + 1
    names, content = [str(column) for column in range(width)], part.encode()
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=len(content) + 1, use_threads=False
            ),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None


def _ragged_block(name: str, part: str, delimiter: str, start: int) -> Block:
    lines = (line.strip() + "\n" if delimiter == " " else line for line in io.StringIO(part))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, number = {}, start
    try:
        for row in reader:
            if start + reader.line_num - number > _MOST_BREAKS_IN_A_ROW + 1:
                raise csv.Error("a quotation mark is never closed")
            if row:
                rows[number] = row
            number = start + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, line {number}: {error}; check the quotation marks from there on."
        ) from None
    return Block.of(name, list(rows), list(rows.values()))
