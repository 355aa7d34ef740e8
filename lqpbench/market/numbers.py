"""Numbers in their many spellings. One decimal mark must fit a whole table."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lqpbench.market.grid import Grid
from lqpbench.market.messages import quoted

_MISSING = (
    "", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "nd", "<na>", ".", "-", "--", "\u2013",
    "\u2014", "?", "missing", "#n/a", "#na", "#n/an/a", "#nv", "#value!", "#div/0!", "#ref!",
    "#num!", "#name?", "#null!",
)  # fmt: skip
_DECORATION = re.compile(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}$€£¥₹\"=]|usd|eur|gbp|chf|jpy")
_MINUS = re.compile(r"^\((.+)\)$|^(.+)-$|^[\N{MINUS SIGN}\N{EN DASH}](.+)$")
_TEMPLATE = r"[+-]?(?=.?\d)(?:\d*|[1-9]\d?\d?(?:{group}\d\d\d?)*{group}\d\d\d)(?:{mark}\d*)?"
_SPELLINGS = {
    name: re.compile(_TEMPLATE.format(mark=mark, group=group) + r"(?:e[+-]?\d+)?%?")
    for name, mark, group in (("point", r"\.", ","), ("comma", ",", r"\."))
}
_PLAIN = {"point": str.maketrans("", "", ",%"), "comma": str.maketrans(",", ".", ".%")}


def is_number(text: str) -> bool:
    text = _tidy(text)
    return any(spelling.fullmatch(text) for spelling in _SPELLINGS.values())


def is_missing(text: str) -> bool:
    return _tidy(text) in _MISSING


def read_numbers(
    grid: Grid, rows: np.ndarray, columns: Sequence[int], decimal: str | None
) -> np.ndarray:
    """(rows, columns) floats: NaN for a missing value, a fraction for a cell that ends in %."""
    cells = grid.cells[rows][:, columns]
    if grid.delimiter != ";" and decimal != "comma" and (plain := _read_plain(cells)) is not None:
        return plain
    codes, originals = pd.factorize(cells.astype(object).ravel())
    texts = [_tidy(text) for text in originals]
    values = {mark: [_value(text, mark) for text in texts] for mark in _SPELLINGS}
    mark = _choose_mark(texts, values, grid.delimiter, decimal)
    if mark is None:
        pairs = enumerate(zip(*values.values(), strict=True))
        odd = next(i for i, (one, other) in pairs if one != other and texts[i] not in _MISSING)
        cause = "is ambiguous; pass --decimal point or --decimal comma"
    elif None in values[mark]:
        odd = values[mark].index(None)
        cause = f"is not a finite number with a decimal {mark}; correct it or leave it empty"
    else:
        return np.array(values[mark])[codes].reshape(cells.shape)
    row, column = divmod(int(np.argmax(codes == odd)), len(columns))
    raise grid.error(
        rows[row], f"{quoted(originals[odd])} in column {columns[column] + 1} {cause}."
    )


def has_percent_signs(
    grid: Grid, rows: np.ndarray, columns: Sequence[int], numbers: np.ndarray
) -> bool:
    """Whether the `numbers` read from these cells bore a %. All but zeros must agree."""
    cells = grid.cells[rows][:, columns]
    signed = np.strings.find(cells, "%") >= 0
    signed |= np.strings.find(cells, "\N{FULLWIDTH PERCENT SIGN}") >= 0
    if not signed.any():
        return False
    bare = ~signed & (np.abs(numbers) > 0)
    if bare.any():
        odd, cause = (bare, "lacks") if bare.sum() <= signed.sum() else (signed, "has")
        row, column = np.argwhere(odd)[0]
        raise grid.error(
            rows[row],
            f"{quoted(cells[row, column])} in column {columns[column] + 1} {cause} a % sign, "
            "unlike other values; write them all in one unit, or remove that column.",
        )
    return True


def _read_plain(cells: np.ndarray) -> np.ndarray | None:
    """The quick way, for the usual file."""
    try:
        values = np.where(cells == "", "nan", cells).astype(np.float64)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _choose_mark(
    texts: list[str], values: dict[str, list[float | None]], delimiter: str, wanted: str | None
) -> str | None:
    """The mark under which fewest cells fail, or None if that leaves the values in doubt."""
    point, comma = (values[mark].count(None) for mark in _SPELLINGS)
    if point != comma:
        return "point" if point < comma else "comma"
    numbers = [text for text in texts if text not in _MISSING]
    if wanted or point:
        return wanted or "point"
    # What is left looks like 1,234 or 1.234. A thousands mark is absent from small numbers.
    if all("," in text for text in numbers) and delimiter != ",":
        return "comma"
    if any("," in text for text in numbers):
        return None
    dotted = ["." in text for text in numbers]
    return "point" if delimiter != ";" or all(dotted) or not any(dotted) else None


def _tidy(text: str) -> str:
    text = _DECORATION.sub("", unicodedata.normalize("NFKC", text).casefold())
    if text not in _MISSING and (negative := _MINUS.match(text)):
        return "-" + "".join(negative.groups(""))
    return text


def _value(text: str, mark: str) -> float | None:
    if text in _MISSING:
        return math.nan
    if not _SPELLINGS[mark].fullmatch(text):
        return None
    try:
        value = float(text.translate(_PLAIN[mark]))
    except ValueError:
        return None
    if math.isinf(value):
        return None
    return value / 100 if text.endswith("%") else value
