import numpy as np
import pandas as pd
import pytest

from lqpbench.market.options import ReadOptions
from lqpbench.market.prices import read_prices


@pytest.fixture
def prices():
    """Sixty Fridays of three stocks. One crosses 1,000, and two are named like other things."""
    fridays = pd.date_range("2018-01-05", periods=60, freq="W-FRI", name="Date")
    walk = np.exp(np.random.default_rng(0).normal(0, 0.03, (60, 3)).cumsum(axis=0))
    return pd.DataFrame(walk * [20, 980, 150], fridays, ["CAFÉ", "LOW", "NA"]).round(2)


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a file of prices."""

    def read(content, split=None, **options):
        path = tmp_path / "prices.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_prices(path, ReadOptions(**options), split)

    return read
