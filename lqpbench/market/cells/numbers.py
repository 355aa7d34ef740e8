"""Numbers in their many spellings. One decimal mark must fit a whole table."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqpbench.market.cells.grid import Block, Grid, distinct
from lqpbench.market.messages import quoted
from lqpbench.qp.errors import InputError

_MISSING = (
    "", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "nd", "<na>", ".", "-", "--", "\u2013",
    "\u2014", "?", "missing", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!",
    "#error", "#na", "#n/a",
)  # fmt: skip
# Bloomberg and Datastream give a reason after these.
_VENDOR_ERRORS = ("#N/A", "$$ER")
_DECORATION = re.compile(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}$€£¥₹\"=]|usd|eur|gbp|chf|jpy")
_MINUS = re.compile(r"^\((.+)\)$|^(.+)-$|^[\N{MINUS SIGN}\N{EN DASH}](.+)$")
_TEMPLATE = r"[+-]?(?=.?\d)(?:\d*|[1-9]\d?\d?(?:{group}\d\d\d?)*{group}\d\d\d)(?:{mark}\d*)?"
_SPELLINGS = {
    name: re.compile(_TEMPLATE.format(mark=mark, group=group) + r"(?:e[+-]?\d+)?%?")
    for name, mark, group in (("point", r"\.", ","), ("comma", ",", r"\."))
}
_PLAIN = {"point": str.maketrans("", "", ",%"), "comma": str.maketrans(",", ".", ".%")}
_BARE = {"point": r"^-?\d{1,30}(\.\d*)?$", "comma": r"^-?\d{1,30}(,\d*)?$"}
_LETTER_CODE = r"^\.?[A-Za-z]$"
_GLANCE = 100


def is_number(text: str) -> bool:
    text = _tidy(text)
    return any(spelling.fullmatch(text) for spelling in _SPELLINGS.values())


def is_missing(text: str) -> bool:
    return _tidy(text) in _MISSING


def guess_numbers(texts: pa.Array) -> np.ndarray:
    """Floats to judge a column by, with NaN for whatever is no number."""
    mark = _likelier_mark(_glance(texts)) or "point"
    return np.nan_to_num(_parse(texts, mark), nan=np.nan, posinf=np.nan, neginf=np.nan)


class Numbers:
    """Reads the values of a table, block by block.

    Attributes:
        mark: the decimal mark; None until some cell has had one.
        has_percent_signs: whether cells ended in %, and so were made fractions.
    """

    def __init__(self, grid: Grid, wanted_mark: str | None, letter_codes: bool) -> None:
        self._grid, self._wanted, self._letter_codes = grid, wanted_mark, letter_codes
        self.mark: str | None = None
        self.has_percent_signs: bool | None = None

    def read_aside(
        self, field: str, block: Block, columns: list[int], rows: np.ndarray
    ) -> np.ndarray:
        """As `read`, for a field that only corrects this one: what is no number is left out."""
        texts = block.texts(columns, rows)
        values = _parse(texts, _likelier_mark(_glance(texts)) or self.mark or "point")
        for text in texts.filter(np.isinf(values) & ~_holding(texts, _LETTER_CODE))[:1].to_pylist():
            self._grid.note(f"{quoted(field)} corrects no price where it is {quoted(text)}.")
        return np.where(np.isinf(values), np.nan, values).reshape(len(columns), -1).T

    def read(self, block: Block, columns: Sequence[int], rows: np.ndarray) -> np.ndarray:
        """(rows, columns) floats, with NaN for a missing value."""
        texts = block.texts(columns, rows)
        if self._letter_codes:
            texts = pc.replace_substring_regex(texts, _LETTER_CODE, "")

        def fault(bad: np.ndarray, cause: str) -> InputError:
            row, column = np.argwhere(bad.reshape(len(columns), -1).T)[0]
            cell = quoted(texts[column * rows.sum() + row].as_py())
            place = f"{cell} in column {columns[column] + 1}"
            return self._grid.error(block.lines[rows][row], f"{place} {cause}.")

        if self.mark is None and _holding(texts, "[.,]").any():
            self.mark = _choose_mark(texts, self._grid.delimiter, self._wanted)
            if self.mark is None:
                differ = np.abs(_parse(texts, "point") - _parse(texts, "comma")) > 0
                raise fault(differ, "is ambiguous; pass --decimal point or --decimal comma")
        mark = self.mark or "point"
        values = _parse(texts, mark)
        if (bad := np.isinf(values)).any():
            cause = f"is not a finite number with a decimal {mark}; correct it or leave it empty"
            raise fault(bad, cause)
        signed, counted = _holding(texts, "[%\N{FULLWIDTH PERCENT SIGN}]"), np.abs(values) > 0
        if self.has_percent_signs is None and counted.any():
            self.has_percent_signs = bool(signed[counted].mean() >= 0.5)
        if (odd := counted & (signed != self.has_percent_signs)).any():
            raise fault(
                odd,
                f"{'lacks' if self.has_percent_signs else 'has'} a % sign, unlike other values; "
                "write them all in one unit, or remove that column",
            )
        return values.reshape(len(columns), -1).T


def _glance(texts: pa.Array) -> list[str]:
    return texts.unique()[:_GLANCE].to_pylist()


def _holding(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def _parse(texts: pa.Array, mark: str) -> np.ndarray:
    """Infinity stands for what is no number. Python sees only the cells that Arrow cannot read."""
    if mark == "point":
        with suppress(pa.ArrowInvalid):
            filled = pc.if_else(pc.equal(texts, ""), "nan", texts)
            return filled.cast(pa.float64()).to_numpy()
    values, bare = np.empty(len(texts)), _holding(texts, _BARE[mark])
    values[bare] = pc.replace_substring(texts.filter(bare), ",", ".").cast(pa.float64())
    cells, different = distinct(texts.filter(~bare))
    values[~bare] = np.array([_value(_tidy(text), mark) for text in different])[cells]
    return values


def _likelier_mark(texts: list[str]) -> str | None:
    """The mark under which fewer cells fail."""
    tidy = list(map(_tidy, texts))
    point, comma = (sum(math.isinf(_value(text, mark)) for text in tidy) for mark in _SPELLINGS)
    return None if point == comma else "point" if point < comma else "comma"


def _choose_mark(cells: pa.Array, delimiter: str, wanted: str | None) -> str | None:
    """None if the values stay in doubt."""
    different = cells.unique()
    for some in (different[:_GLANCE], different):
        if mark := _likelier_mark(some.to_pylist()):
            return mark
    numbers = [text for text in map(_tidy, different.to_pylist()) if text not in _MISSING]
    if wanted or any(math.isinf(_value(text, "point")) for text in numbers):
        return wanted or "point"
    # What is left looks like 1,234 or 1.234. A thousands mark is absent from small numbers.
    if numbers and all("," in text for text in numbers) and delimiter != ",":
        return "comma"
    if any("," in text for text in numbers):
        return None
    dotted = ["." in text for text in numbers]
    return "point" if delimiter != ";" or all(dotted) or not any(dotted) else None


def _tidy(text: str) -> str:
    if text.upper().startswith(_VENDOR_ERRORS):
        return ""
    text = _DECORATION.sub("", unicodedata.normalize("NFKC", text).casefold())
    if text not in _MISSING and (negative := _MINUS.match(text)):
        return "-" + "".join(negative.groups(""))
    return text


def _value(text: str, mark: str) -> float:
    if text in _MISSING:
        return math.nan
    if _SPELLINGS[mark].fullmatch(text):
        with suppress(ValueError):
            return float(text.translate(_PLAIN[mark])) / (100 if text.endswith("%") else 1)
    return math.inf
