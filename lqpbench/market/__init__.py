"""Market files to weekly returns. Importing this loads nothing heavy."""

import logging
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lqpbench.market.options import ReadOptions
from lqpbench.qp.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["weekly_returns"]


def weekly_returns(path: str | PathLike[str], **options: Any) -> "pd.DataFrame":
    """Weekly simple returns from a file or folder of prices or returns.

    The frame has a row for each week, dated at its end, and a column for each asset; NaN marks a
    week without a price. The assets that were read, and whatever was dropped or assumed, are
    logged as warnings of "lqpbench.market" and kept in the frame's `attrs["notes"]`.

    Args:
        options: the command line's, as keywords: `returns`, `percent`, `price_column`,
            `date_order`, `decimal`, `week_label`, `sheet`, `encoding`, and `split`, a date before
            which the weeks decide what is kept. docs/market-files.md describes them.

    Raises:
        InputError: the file cannot be read with certainty, or is too large.
    """
    from lqpbench.market.prices import read_prices

    known = [*(field.name for field in fields(ReadOptions)), "split"]
    for name in options.keys() - known:
        raise InputError(f"there is no option {name!r}; the options are {', '.join(known)}.")
    split = options.pop("split", None)
    history = read_prices(Path(path), ReadOptions(**options), split)
    for note in history.notes:
        logging.getLogger(__name__).warning(note)
    history.returns.attrs["notes"] = history.notes
    return history.returns
