"""Market files to weekly returns. Importing this loads nothing heavy."""

from os import PathLike
from typing import TYPE_CHECKING, Any

from lqpbench.market.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["weekly_returns"]


def weekly_returns(path: str | PathLike[str], **options: Any) -> "pd.DataFrame":
    """Weekly simple returns, with a row for each week and a column for each asset."""
    from lqpbench.market.prices import read_prices

    return read_prices(str(path), ReadOptions(**options)).returns
