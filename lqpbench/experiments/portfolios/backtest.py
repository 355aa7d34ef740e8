"""Holding portfolios through the test weeks."""

import numpy as np

from lqpbench.experiments.portfolios.market import Market

_NEGLIGIBLE_WEIGHT = 1e-4


def hold(market: Market, z: np.ndarray) -> np.ndarray:
    """Long-only weights that sum to 1, from the decisions z (test weeks, n).

    An asset without a return in the week before cannot be bought, and the others share its weight.
    """
    tradable = market.quoted[market.training - 1 : -1]
    wanted = z.clip(min=0)
    weights = wanted * tradable
    nothing_left = weights.sum(axis=1) <= _NEGLIGIBLE_WEIGHT * wanted.sum(axis=1)
    # `--sizes` may leave only assets without a price, and then any weights earn zero.
    weights[nothing_left] = (tradable | ~tradable.any(axis=1, keepdims=True))[nothing_left]
    return weights / weights.sum(axis=1, keepdims=True)


def earn(market: Market, weights: np.ndarray) -> np.ndarray:
    """The portfolio's return in each test week."""
    return (weights * market.returns[market.training :]).sum(axis=1)


def equal_weights(market: Market) -> np.ndarray:
    return hold(market, np.ones_like(market.returns[market.training :]))
