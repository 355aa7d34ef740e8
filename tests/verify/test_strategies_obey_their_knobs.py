import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lqpbench import InputError
from lqpbench.verify.oracles.exact import solve_exact
from lqpbench.verify.strategies import Recipe, plant, planted_problems, recipes


@given(planted_problems(dtype=st.sampled_from(["float64", "float32"])))
def test_blocks_shapes_sharing_and_dtype_follow_the_recipe(planted):
    recipe, qp = planted.recipe, planted.qp
    assert tuple(qp.present()) == recipe.inputs
    assert {tensor.dtype for tensor in qp.present().values()} == {getattr(torch, recipe.dtype)}
    assert planted.z.shape == (*qp.batch_shape, recipe.n)
    if recipe.batch and set(recipe.inputs) - set(recipe.shared):
        assert qp.batch_shape == (recipe.batch,)
        assert set(qp.shared()) == set(recipe.shared) & set(recipe.inputs)


@given(planted_problems(n=9, equalities=1, bounds=("lb", "ub"), shared=(), infinite_share=0))
def test_conditioning_active_share_and_margin_follow_the_recipe(planted):
    recipe, qp = planted.recipe, planted.qp
    assert torch.linalg.cond(qp.Q).numpy() == pytest.approx(recipe.condition)
    assert (planted.active.sum(-1) == int(8 * recipe.active_share + 0.5)).all()
    slacks = [planted.z - qp.lb, qp.ub - planted.z]
    if qp.G is not None:
        slacks.insert(0, qp.h - (qp.G @ planted.z[..., None])[..., 0])
    assert torch.cat(slacks, -1)[~planted.active].min().item() == pytest.approx(recipe.margin)


def test_no_margin_is_degenerate_and_idle_bounds_can_be_infinite():
    assert solve_exact(plant(Recipe(margin=0)).qp).degenerate.all()
    assert plant(Recipe(infinite_share=1, active_share=0)).qp.lb.isneginf().all()


def test_a_recipe_always_gives_the_same_problem():
    assert torch.equal(plant(Recipe(seed=3)).qp.p, plant(Recipe(seed=3)).qp.p)
    assert not torch.equal(plant(Recipe(seed=3)).qp.p, plant(Recipe(seed=4)).qp.p)


def test_impossible_knobs_are_named():
    with pytest.raises(InputError, match="equalities must be from 0 to n"):
        Recipe(n=2, equalities=3)
    with pytest.raises(InputError, match="unknown keyword 'size'"):
        recipes(size=3)
