"""A table of weekly returns, with where it came from."""

from dataclasses import dataclass

import pandas as pd

WEEKS_A_YEAR = 52


@dataclass(frozen=True, eq=False)
class History:
    """Weekly returns of assets or of factors.

    Attributes:
        returns: simple returns as fractions, oldest first. A row is dated at the end of its week.
            NaN marks a week without a price.
        source: the file's base name, or words that say the data are simulated.
        notes: sentences on what was dropped, filled or assumed, for the user to see.
    """

    returns: pd.DataFrame
    source: str
    notes: tuple[str, ...] = ()

    def describe(self) -> str:
        weeks, assets = self.returns.shape
        first, last = self.returns.index[[0, -1]]
        return f"{self.source}: {assets} assets, {weeks} weeks from {first:%F} to {last:%F}"
