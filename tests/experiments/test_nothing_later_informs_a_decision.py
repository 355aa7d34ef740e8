from datetime import date

import numpy as np
import pytest

from lqpbench import InputError
from lqpbench.experiments.portfolios.backtest import equal_weights, hold
from lqpbench.experiments.portfolios.market import load_market
from lqpbench.market.options import ReadOptions


@pytest.fixture
def load(tmp_path):
    """Through files, so that the readers and their rule for gaps are tested too."""

    def load(prices, factors):
        prices.to_csv(tmp_path / "prices.csv")
        if factors is not None:
            factors.to_csv(tmp_path / "factors.csv")
        paths = tmp_path / "prices.csv", None if factors is None else tmp_path / "factors.csv"
        return load_market(*paths, ReadOptions(), split=date(2015, 1, 1)).with_garch()

    return load


@pytest.fixture
def tables(histories):
    stocks, factors = histories
    return (1 + stocks.returns).cumprod(), factors.returns.copy()


def all_weights(market, start):
    """Equal weight, then OLS and trained weights for both experiments."""
    weights = [equal_weights(market)]
    for experiment in ("max-sharpe", "min-variance"):
        training = start(experiment, market)
        weights.append(training.test_weights())
        for _ in range(3):
            training.step()
        weights.append(training.test_weights())
    return np.array(weights)


@pytest.mark.parametrize(("kept", "with_factors"), [(0, True), (10, True), (0, False)])
def test_altering_later_data_leaves_earlier_weights(kept, with_factors, tables, load, start):
    prices, factors = tables
    prices.loc["2014-12-26", "SIM0003"] = np.nan  # Filling this from later prices would leak.
    before = all_weights(load(prices, factors if with_factors else None), start)

    later, rng = prices["2015":].index[kept:], np.random.default_rng(0)
    prices.loc[later] *= rng.uniform(0.5, 2, (len(later), 8))
    prices.loc[later, "SIM0001"] = np.nan
    prices.loc[later, "NEWCOMER"] = rng.uniform(1, 2, len(later))
    factors.loc[later] = rng.uniform(-0.5, 0.5, (len(later), 2))
    factors.loc[later[3], "F2"] = np.nan
    after = all_weights(load(prices, factors if with_factors else None), start)

    # The first altered week's own portfolio was formed before it; the next one's was not.
    np.testing.assert_allclose(after[:, : kept + 1], before[:, : kept + 1], rtol=0, atol=1e-10)
    assert (np.abs(after - before)[:, kept + 1 :].max(axis=(1, 2)) > 0.01).all()


def test_an_asset_without_a_price_is_not_bought(tables, load):
    prices, factors = tables
    prices.loc["2015-01-09":, "SIM0001"] = np.nan
    market = load(prices, factors)
    np.testing.assert_allclose(equal_weights(market)[:3, 0], [1 / 8, 1 / 8, 0])
    only_that_asset = np.eye(8)[[0] * 52]
    np.testing.assert_allclose(hold(market, only_that_asset)[2], [0, *[1 / 7] * 7])


@pytest.mark.parametrize("weeks", [-1, 1])
def test_factors_dated_a_week_out_are_refused(weeks, tables, load):
    prices, factors = tables
    with pytest.raises(InputError, match=r"cannot be aligned.*--week-label"):
        load(prices, factors.shift(7 * weeks, freq="D"))


def test_a_split_outside_the_history_is_refused(tables, load):
    prices, factors = tables
    with pytest.raises(InputError, match=r"too short .* 0 after.*--split 2014-03"):
        load(prices[:"2014"], factors)
