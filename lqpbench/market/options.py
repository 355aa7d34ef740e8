"""How to read a market file, and the command-line options that say so. Imports nothing heavy."""

import argparse
from dataclasses import dataclass, fields
from pathlib import Path

from lqpbench.qp.errors import InputError

_CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "week_label": ("start", "end"),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file may leave open. None means: take it from the file, or stop and ask."""

    returns: bool = False
    percent: bool = False
    price_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    week_label: str | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{name} is {value!r}; pass one of {', '.join(choices)}.")


def add_price_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--prices` and one option for each field of `ReadOptions`."""
    add = parser.add_argument_group("market files").add_argument
    add(
        "--prices",
        type=Path,
        metavar="PATH",
        help="daily or weekly prices, wide or long, as CSV, TSV, zip, gzip, xlsx or Parquet, "
        "or a folder with a file for each asset (default: a simulated market)",
    )
    add("--returns", action="store_true", help="the --prices file holds simple returns")
    add("--percent", action="store_true", help="those returns are in percent")
    add(
        "--price-column",
        metavar="NAME",
        help="the field to read where there are several (default: adjusted close, else close)",
    )
    add(
        "--date-order",
        choices=_CHOICES["date_order"],
        help="how to read 01/02/03 where a file does not settle it",
    )
    add(
        "--decimal",
        choices=_CHOICES["decimal"],
        help="the decimal mark, where a file does not settle it",
    )
    add(
        "--week-label",
        choices=_CHOICES["week_label"],
        help="whether a weekly price is dated at the start or the end of its week "
        "(default: start for Mondays, as Yahoo has it, else end)",
    )
    add("--sheet", metavar="NAME", help="the one sheet of a workbook, or file of a zip, to read")
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode")


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    """The options that `add_price_arguments` parsed."""
    return ReadOptions(**{f.name: getattr(arguments, f.name) for f in fields(ReadOptions)})
