"""A seeded market for when there are no files. Nothing about it is real."""

import numpy as np
import pandas as pd

from lqpbench.market.history import History
from lqpbench.qp.errors import InputError

PAPER_ASSETS = 255
_WEEKS = pd.date_range("1990-01-05", "2020-12-25", freq="W-FRI")
_FACTOR_MEAN = np.array([16, 3, 3, 6, 4]) * 1e-4
_FACTOR_VOLATILITY = np.array([23, 12, 14, 10, 9]) * 1e-3
_MEAN_LOADING = np.array([1.0, 0.2, 0.3, 0.2, 0.1])
_LOADING_SPREAD = 0.3
_AUTOCORRELATION = 0.1
_SHOCK_WEIGHT, _MEMORY = 0.1, 0.85


def simulate_market(assets: int = PAPER_ASSETS, seed: int = 0) -> tuple[History, History]:
    """Weekly returns of `assets` stocks from 1990 to 2020, and of the five factors behind them.

    The factors are GARCH(1,1) with a little autocorrelation, so that there is something to learn.
    A smaller market is the first columns of a larger one.
    """
    if assets < 1:
        raise InputError(f"assets is {assets}; pass a whole number of at least 1.")
    streams = np.random.default_rng(seed).spawn(assets + 1)
    factors = _factors(streams[0])
    stocks = {f"SIM{i:04d}": _stock(rng, factors) for i, rng in enumerate(streams[1:], 1)}
    source = f"simulated market (seed {seed})"
    names = [f"F{number}" for number in range(1, factors.shape[1] + 1)]
    return (
        History(pd.DataFrame(stocks, index=_WEEKS), source),
        History(pd.DataFrame(factors, index=_WEEKS, columns=names), source),
    )


def _factors(rng: np.random.Generator) -> np.ndarray:
    draws = rng.standard_normal((len(_WEEKS), len(_FACTOR_MEAN)))
    path = np.empty_like(draws)
    variance, level = np.ones_like(_FACTOR_MEAN), np.zeros_like(_FACTOR_MEAN)
    for week, draw in enumerate(draws):
        shock = np.sqrt(variance) * draw
        path[week] = level = _AUTOCORRELATION * level + shock
        variance = 1 + _SHOCK_WEIGHT * (shock**2 - 1) + _MEMORY * (variance - 1)
    return _FACTOR_MEAN + _FACTOR_VOLATILITY * path


def _stock(rng: np.random.Generator, factors: np.ndarray) -> np.ndarray:
    loadings = rng.normal(_MEAN_LOADING, _LOADING_SPREAD)
    return factors @ loadings + rng.normal(0, rng.uniform(0.02, 0.05), len(factors))
