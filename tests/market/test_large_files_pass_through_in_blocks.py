import tracemalloc

import numpy as np
import pandas as pd
import pytest

from lqpbench import InputError
from lqpbench.market import limits
from lqpbench.market.cells import formats, text


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 20_000)
    monkeypatch.setattr(formats, "_CELLS_A_BLOCK", 3_000)


def many(weeks, assets):
    fridays = pd.date_range("2001-01-05", periods=weeks, freq="W-FRI", name="date")
    walk = np.exp(np.random.default_rng(0).normal(0, 0.02, (weeks, assets)).cumsum(axis=0))
    names = pd.Index([f"T{index:03}" for index in range(assets)], name="ticker")
    return pd.DataFrame(100 * walk, fridays, names).round(2)


def long(prices):
    return prices.stack().rename("price").reset_index()


@pytest.mark.parametrize(
    "write",
    [
        lambda p: p.to_csv(),
        lambda p: long(p).to_csv(index=False),
        lambda p: long(p).sort_values("ticker").to_csv(sep=";", decimal=","),
        lambda p: long(p).to_parquet(),
    ],
)
def test_the_edges_of_blocks_change_nothing(write, read, small_blocks):
    prices = many(400, 20)
    np.testing.assert_array_equal(read(write(prices)).returns, prices.pct_change()[1:])


def test_a_fault_in_a_later_block_has_its_line(read, small_blocks):
    frame = long(many(400, 20)).astype({"price": object})
    frame.loc[7000, "price"] = "12x"
    with pytest.raises(InputError, match="line 7002: '12x'"):
        read(frame.to_csv(index=False))


def test_a_long_table_needs_a_small_multiple_of_its_numbers(read, small_blocks):
    prices = many(500, 200)
    content = long(prices).to_csv(index=False).encode()
    read(prices[:60].to_csv())  # Loads whatever is imported late.
    tracemalloc.start()
    try:
        read(content)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10 * prices.to_numpy().nbytes


def test_a_file_that_cannot_fit_is_refused(read, monkeypatch):
    content = many(400, 20).to_csv()
    monkeypatch.setattr(limits, "_SMALL", 0)
    monkeypatch.setattr(limits, "available_bytes", lambda: 100_000)
    with pytest.raises(InputError, match=r"does not fit in memory.*8,000 values; keep fewer"):
        read(content)
