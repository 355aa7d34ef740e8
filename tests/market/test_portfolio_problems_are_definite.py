from dataclasses import replace

import numpy as np
import pytest
import torch

from lqpbench import InputError
from lqpbench.market.simulated import simulate_market
from lqpbench.problems.min_variance import describe_windows, minimum_variance_batch


@pytest.fixture(scope="module")
def history():
    return simulate_market(40)[0]


def test_a_member_is_its_window_s_covariance_in_any_batch(history):
    Q = minimum_variance_batch(history, 4).Q
    np.testing.assert_allclose(Q[3], history.returns[-83:-3].cov())
    assert torch.equal(Q[:2], minimum_variance_batch(history, 2).Q)


def test_short_histories_and_twin_assets_stay_definite(history):
    short = replace(history, returns=history.returns[:52])
    twins = replace(history, returns=history.returns.assign(TWIN=history.returns["SIM0001"]))
    assert "26 weeks, shrunk" in describe_windows(short)
    for each in (short, twins):
        assert torch.linalg.eigvalsh(minimum_variance_batch(each, 30).Q).min() > 1e-5


def test_more_assets_than_there_are(history):
    with pytest.raises(InputError, match="has 40 usable assets"):
        minimum_variance_batch(history, 1, 41)


def test_the_simulated_market_is_seeded_and_labelled(history):
    assert simulate_market(3)[0].returns.equals(history.returns.iloc[:, :3])
    assert not simulate_market(3, seed=1)[0].returns.equals(history.returns.iloc[:, :3])
    assert history.describe().startswith("simulated market")
