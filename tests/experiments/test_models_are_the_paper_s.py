import warnings
from datetime import date

import numpy as np
import pytest
import torch

from lqpbench import solve_qp
from lqpbench.experiments.measures import MEASURES
from lqpbench.experiments.plan import EXPERIMENTS
from lqpbench.experiments.portfolios.backtest import earn, equal_weights
from lqpbench.experiments.portfolios.garch import forecast_covariances
from lqpbench.experiments.portfolios.market import load_market
from lqpbench.market.options import ReadOptions
from lqpbench.market.simulated import simulate_market


def loss_on(task, samples):
    return task.loss(solve_qp(*task.problem(samples)).z, samples).item()


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_a_step_s_gradient_matches_central_differences(experiment, market, start):
    training = start(experiment, market, batch=16)
    task, before = training.task, training.task.theta.detach().clone()
    task.samples = task.samples[:16]
    training.step()
    direction = torch.from_numpy(np.random.default_rng(0).standard_normal(before.shape))
    slope = (task.theta.grad * direction).sum().item()
    losses = []
    for step in (1e-7, -1e-7):
        task.theta = before + step * direction
        losses.append(loss_on(task, task.samples))
    assert abs(slope) > 1e-6
    assert slope == pytest.approx((losses[0] - losses[1]) / 2e-7, rel=1e-5)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_training_lowers_the_loss(experiment, market, start):
    training = start(experiment, market, learning_rate=0.002)
    training.task.samples = training.task.samples[:32]
    before = loss_on(training.task, training.task.samples)
    for _ in range(30):
        training.step()
    assert loss_on(training.task, training.task.samples) < before - 0.01 * abs(before)


@pytest.mark.parametrize("layer", ["admm-fp", "qpth"])
@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_layers_give_one_loss_curve_from_one_seed(experiment, layer, market, start):
    if layer == "qpth":
        pytest.importorskip("qpth")
    ours = start(experiment, market, batch=4)
    theirs = start(experiment, market, layer, batch=4, tol=1e-11)
    losses = np.array([[each.step().loss for each in (ours, theirs)] for _ in range(3)])
    np.testing.assert_allclose(*losses.T, rtol=1e-3)
    assert max(theirs.first_step_gaps().values()) < 1e-4


def test_a_loose_layer_shows_in_the_gaps(market, start):
    loose = start("learn-p", market, "admm-fp", tol=0.5)
    loose.step()
    assert min(loose.first_step_gaps().values()) > 1e-3


def test_learn_p_shares_the_paper_s_q(start):
    qp = start("learn-p", None).task.problem(torch.arange(3))
    assert qp.shared() == ["Q", "A", "b", "lb", "ub"]
    assert qp.Q[2, :5].tolist() == [0.25, 0.5, 1, 0.5, 0.25]


def test_a_week_with_no_positive_forecast_holds_minimum_variance(market, start):
    training = start("max-sharpe", market)
    with torch.no_grad():
        training.task.theta.zero_()[0, 1:] = -1
    Q = training.task.problem(torch.arange(1)).Q
    budget = {"A": Q.new_ones(1, 8), "b": Q.new_ones(1)}
    expected = solve_qp(Q, Q.new_zeros(8), **budget, lb=0).z.expand(52, 8)
    np.testing.assert_allclose(training.test_weights(), expected, atol=1e-9)
    assert training.count_test_weeks_without_forecast() == 52
    assert np.isfinite(training.step().loss)
    assert not training.task.theta.grad.any()


def test_garch_forecasts_are_arch_s():
    factors = simulate_market(1)[1].returns.to_numpy()[:, :2]
    covariances, failed = forecast_covariances(factors, 1300)
    with warnings.catch_warnings(action="ignore"):
        from arch import arch_model

        fit = arch_model(100 * factors[:, 0]).fit(last_obs=1300, disp="off")
        expected = fit.forecast(start=1299).variance.to_numpy()[:-1, 0] / 1e4
    assert not failed
    np.testing.assert_allclose(covariances[1300:, 0, 0], expected, rtol=5e-3)
    correlation = covariances[:, 0, 1] / np.sqrt(covariances[:, 0, 0] * covariances[:, 1, 1])
    assert np.ptp(correlation) < 1e-12


def test_reference_values_on_real_stocks(data_dir, start):
    prices = data_dir / "market/us252_weekly_prices.csv"
    factors = next(data_dir.glob("market/french-202510/*daily*"))
    market = load_market(prices, factors, ReadOptions(), split=date(2015, 1, 1))
    assert (market.training, *market.returns.shape) == (1304, 1615, 252)

    def measures(weights):
        return [float(measure(earn(market, weights))) for measure in MEASURES.values()]

    assert measures(equal_weights(market))[:2] == pytest.approx([0.1228, 0.1962], abs=5e-5)
    max_sharpe = start("max-sharpe", market)
    assert measures(max_sharpe.test_weights())[:2] == pytest.approx([0.148, 0.173], abs=1e-3)
    with torch.no_grad():
        max_sharpe.task.theta.zero_()  # No forecast: minimum variance, on the constant covariance.
    assert measures(max_sharpe.test_weights())[:2] == pytest.approx([0.113, 0.166], abs=1e-3)
