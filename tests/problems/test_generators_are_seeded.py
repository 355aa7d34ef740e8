import pytest
import torch

from lqpbench import InputError
from lqpbench.problems.generators import GENERATORS, ill_conditioned, inequality, paper, shared_q
from lqpbench.problems.planted import Recipe
from lqpbench.verify.oracles.exact import solve_exact

each_generator = pytest.mark.parametrize("generate", GENERATORS.values(), ids=GENERATORS)


@each_generator
def test_a_smaller_batch_is_a_prefix(generate):
    small, large = generate(5, 2, 7), generate(5, 4, 7)
    for name, value in large.present().items():
        assert value.dtype == torch.float64
        assert torch.equal(getattr(small, name), value if name in large.shared() else value[:2])


@each_generator
def test_seeds_and_members_differ_and_the_global_generator_is_untouched(generate):
    state = torch.get_rng_state()
    rows = torch.cat([generate(5, 3, seed).p for seed in (0, 1)])
    assert len(rows.unique(dim=0)) == 6
    assert torch.equal(state, torch.get_rng_state())


@each_generator
def test_problems_are_solvable_with_active_and_inactive_constraints(generate):
    qp = generate(30, 4, 0)
    exact = solve_exact(qp)
    multipliers = exact.box_dual if qp.G is None else exact.ineq_dual
    assert exact.certified.all()
    assert 0.15 < (multipliers != 0).double().mean() < 0.85


def test_paper_has_the_moments_of_experiment_1():
    n = 4
    qp = paper(n, 2000, 0)
    identity = torch.eye(n, dtype=torch.float64)
    torch.testing.assert_close(qp.Q.mean(0), identity, atol=0.04, rtol=0)
    torch.testing.assert_close(qp.Q.var(0), (1 + identity) / (2 * n), atol=0, rtol=0.15)
    assert -2 <= qp.lb.min() < qp.lb.max() <= -1
    assert 1 <= qp.ub.min() < qp.ub.max() <= 2
    assert (qp.A == 1).all()
    assert (qp.b == 1).all()


def test_each_suite_has_its_structure():
    assert shared_q(6, 3, 0).shared() == ["Q", "A"]
    assert list(inequality(6, 3, 0).present()) == ["Q", "p", "G", "h"]
    assert inequality(6, 3, 0).G.shape == (3, 6, 6)
    assert torch.linalg.cond(ill_conditioned(6, 3, 0).Q).tolist() == pytest.approx([1e6] * 3)


@pytest.mark.parametrize(("arguments", "name"), [((0, 1, 0), "n"), ((1, 1, -1), "seed")])
def test_impossible_arguments_are_named(arguments, name):
    with pytest.raises(InputError, match=f"^{name} is"):
        paper(*arguments)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"n": 2.5}, "n is 2.5; pass a whole number"),
        ({"seed": None}, "seed is None"),
        ({"bounds": "lb"}, r"pass a tuple, \('lb',\)"),
        ({"equalities": 5}, "equalities must be from 0 to n"),
    ],
)
def test_impossible_recipes_are_named(setting, message):
    with pytest.raises(InputError, match=message):
        Recipe(**setting)
