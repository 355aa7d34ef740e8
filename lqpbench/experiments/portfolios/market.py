"""The data of a portfolio experiment: aligned weeks, split into training and test."""

from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from lqpbench.experiments.portfolios.garch import forecast_covariances
from lqpbench.experiments.portfolios.regression import explained_share
from lqpbench.market.factors import align, read_factors
from lqpbench.market.history import WEEKS_A_YEAR, History
from lqpbench.market.messages import listing
from lqpbench.market.options import ReadOptions
from lqpbench.market.prices import read_prices
from lqpbench.market.simulated import PAPER_ASSETS, simulate_market
from lqpbench.qp.errors import InputError

_LEAST_TEST_WEEKS = 4
_MOST_COMPONENTS = 5
_ASSETS_A_COMPONENT = 4
_CLEARLY_EXPLAINED = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class Market:
    """Row t holds week t. Its portfolio is formed at the close of week t - 1.

    Attributes:
        returns: (weeks, n), zero where `quoted` is false.
        factors: (weeks, k) factor returns.
        training: the number of weeks before the split.
        covariances: (weeks, k, k) forecasts for the factors, once `with_garch` has added them.
    """

    weeks: list[str]
    returns: np.ndarray
    quoted: np.ndarray
    factors: np.ndarray
    factor_names: list[str]
    training: int
    description: str
    notes: tuple[str, ...]
    covariances: np.ndarray | None = None

    def with_garch(self) -> "Market":
        covariances, failed = forecast_covariances(self.factors, self.training)
        names = listing(self.factor_names[index] for index in failed)
        notes = [f"GARCH did not converge for {names}: its variance is constant."] if failed else []
        return replace(self, covariances=covariances, notes=(*self.notes, *notes))


def load_market(
    prices: Path | None,
    factors: Path | None,
    options: ReadOptions,
    *,
    split: date,
    until: date | None = None,
    assets: int | None = None,
) -> Market:
    """The first `assets` of the files' market, or of the simulated one without `prices`."""
    if prices is None:
        stocks, drivers = simulate_market(assets or PAPER_ASSETS)
    else:
        stocks = _first_assets(read_prices(prices, options, split), assets)
        _count_training(stocks, split)
        if factors is None:
            drivers = _principal_portfolios(stocks, split)
        else:
            last_day = stocks.returns.index[0].weekday()
            stocks, drivers = align(stocks, read_factors(factors, options, last_day), split)
    if until is not None:
        stocks = replace(stocks, returns=stocks.returns[: pd.Timestamp(until)])
    return make_market(stocks, drivers, split)


def make_market(stocks: History, factors: History, split: date) -> Market:
    """Split aligned histories. The test weeks are those that end on or after `split`."""
    training, weeks = _count_training(stocks, split), stocks.returns.index
    sources = "" if factors.source == stocks.source else f", with factors from {factors.source}"
    market = Market(
        weeks=list(weeks.strftime("%F")),
        returns=np.array(stocks.returns.fillna(0.0), order="C"),
        quoted=np.array(stocks.returns.notna(), order="C"),
        factors=np.array(factors.returns.loc[weeks], order="C"),
        factor_names=list(factors.returns.columns),
        training=training,
        description=f"{stocks.describe()}{sources}; trained on the first {training} and tested "
        f"on the {len(weeks) - training} from {weeks[training]:%F}",
        notes=(*stocks.notes, *factors.notes),
    )
    _check_factors(market, stocks.source, factors.source)
    return market


def _first_assets(stocks: History, count: int | None) -> History:
    available = stocks.returns.shape[1]
    if count is not None and count > available:
        raise InputError(f"{stocks.source} has {available} usable assets; pass smaller --sizes.")
    return replace(stocks, returns=stocks.returns.iloc[:, :count])


def _count_training(stocks: History, split: date) -> int:
    weeks = stocks.returns.index
    training = int((weeks < pd.Timestamp(split)).sum())
    if training >= WEEKS_A_YEAR and len(weeks) - training >= _LEAST_TEST_WEEKS:
        return training
    remedy = "give a longer history"
    if len(weeks) >= WEEKS_A_YEAR + _LEAST_TEST_WEEKS:
        remedy = f"pass --split {weeks[max(WEEKS_A_YEAR, len(weeks) * 4 // 5)]:%F}, for example"
    raise InputError(
        f"{stocks.source}: the history is too short around the split at {split}, with {training} "
        f"weeks before it and {len(weeks) - training} after. Training needs {WEEKS_A_YEAR} and "
        f"testing {_LEAST_TEST_WEEKS}; {remedy}."
    )


def _principal_portfolios(stocks: History, split: date) -> History:
    """Factors for want of a file: the returns of the training weeks' principal components."""
    returns = stocks.returns.fillna(0.0)
    training = returns[returns.index < pd.Timestamp(split)].to_numpy()
    count = min(_MOST_COMPONENTS, max(1, returns.shape[1] // _ASSETS_A_COMPONENT))
    components = np.linalg.svd(training - training.mean(axis=0), full_matrices=False).Vh[:count]
    factors = (returns @ components.T).rename(columns=lambda index: f"PC{index + 1}")
    return History(factors, f"its {count} principal component(s), for want of --factors")


def _check_factors(market: Market, prices_name: str, factors_name: str) -> None:
    """Refuse factors that never move, or that are a week out and so could leak the future."""
    factors, average = market.factors[: market.training], market.returns.mean(axis=1)
    for index in np.flatnonzero(np.ptp(factors, axis=0) == 0):
        raise InputError(
            f"{factors_name}: {market.factor_names[index]} never moves in the training weeks; "
            "remove that column."
        )
    before, same, after = (
        explained_share(factors[1:-1], average[shift : market.training - 2 + shift])
        for shift in range(3)
    )
    if max(before, after) > max(_CLEARLY_EXPLAINED, 2 * same):
        raise InputError(
            f"{prices_name} and {factors_name} cannot be aligned: the factors explain "
            f"{max(before, after):.0%} of the average return a week "
            f"{'earlier' if before > after else 'later'}, and {max(same, 0):.0%} of their own "
            "week's. Say how weekly rows are dated with --week-label, or correct the dates."
        )
