"""Wide tables that only one vendor writes."""

import re

from lqpbench.market.layouts.header import Header
from lqpbench.market.layouts.layout import Label, Layout
from lqpbench.market.layouts.wide import column_per_asset

_FRENCH = re.compile(
    r"(value|equal)[ -]weight(ed)? returns\W+(daily|weekly|monthly)", re.IGNORECASE
)
_DATASTREAM_CODE = re.compile(r"(.+)\((\w+)(?:#\w)?\)(?:~.+)?")
_DATASTREAM_NAME = re.compile(r"(.+) - (.+?)(?: \(~.+\))?")
_DATASTREAM_FIELDS = {
    "RI": "Total Return Index",
    "TOT RETURN IND": "Total Return Index",
    "P": "Price",
    "PI": "Price",
    "PRICE INDEX": "Price",
    "UP": "Unadjusted Price",
    "UNADJUSTED PRICE": "Unadjusted Price",
    "MV": "Market Value",
    "MARKET VALUE": "Market Value",
    "VO": "Volume",
    "TURNOVER BY VOLUME": "Volume",
}


def french(header: Header) -> Layout | None:
    """Portfolios from Kenneth French's library: sections of percent returns, each with a title."""
    if not _FRENCH.search(header.preamble):
        return None
    return column_per_asset(header)._replace(percent_returns=True, first_section=True)


def datastream(header: Header) -> Layout | None:
    """A `Code` row such as `U:IBM(RI)`, or a `Name` row such as `IBM - TOT RETURN IND`."""
    for word, pattern in (("code", _DATASTREAM_CODE), ("name", _DATASTREAM_NAME)):
        if (row := header.row_labelled(word)) is None:
            continue
        # A request that failed leaves "#ERROR" and no code.
        columns = [column for column in header.columns if row[column] not in ("", "#ERROR")]
        matches = {column: pattern.fullmatch(row[column].upper()) for column in columns}
        if any(match and match[2] in _DATASTREAM_FIELDS for match in matches.values()):
            return Layout({c: _datastream_label(row[c], match) for c, match in matches.items()})
    return None


def _datastream_label(text: str, match: re.Match[str] | None) -> Label:
    """A series with no stated type is the price. Dead stocks have "DEAD - date" in their names."""
    if match is None or match[1].endswith("DEAD"):
        return Label(text, "Price")
    return Label(match[1], _DATASTREAM_FIELDS.get(match[2], match[2]))
