from datetime import date

import pytest

from lqpbench.experiments.plan import Trial
from lqpbench.experiments.portfolios.market import make_market
from lqpbench.experiments.training import Training
from lqpbench.market.history import History
from lqpbench.market.simulated import simulate_market


@pytest.fixture(scope="session")
def histories():
    """Eight simulated stocks and two of their factors: four years before 2015, and one after."""
    stocks, factors = simulate_market(8)
    return (
        History(stocks.returns["2011":"2015"], stocks.source),
        History(factors.returns.loc["2011":"2015", ["F1", "F2"]], factors.source),
    )


@pytest.fixture(scope="session")
def market(histories):
    return make_market(*histories, date(2015, 1, 1)).with_garch()


@pytest.fixture
def start():
    """Sets up the training of a small model."""

    def start(experiment, market, layer="lqp", **changes):
        settings = {"n": 8, "seed": 0, "steps": 0, "batch": 32, "tol": None, "learning_rate": 0.01}
        trial = Trial(experiment=experiment, layer=layer, **settings | changes)
        return Training(trial, None if experiment == "learn-p" else market)

    return start
