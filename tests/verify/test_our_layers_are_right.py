"""ADMMLayer and QPLayer against the oracles. HYPOTHESIS_PROFILE=long tries many more problems."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lqpbench import ADMMLayer, QPLayer
from lqpbench.verify import assert_layer_correct
from lqpbench.verify.cases import make_case
from lqpbench.verify.oracles.differences import choose_steps
from lqpbench.verify.strategies import planted_problems

# The paper's layer has no G, and no scaling to make up for a badly conditioned Q.
PAPER = {"inequalities": 0, "condition": st.sampled_from([1, 10, 30])}
LAYERS = {
    **{
        backward: (ADMMLayer(backward=backward, rho="auto", tol=1e-11), PAPER, 1e-6)
        for backward in ("fixed_point", "kkt", "unroll")
    },
    **{engine: (QPLayer(engine=engine), {}, 1e-8) for engine in ("compiled", "torch")},
}


def differentiate(layer, case):
    inputs = {name: tensor.clone().requires_grad_() for name, tensor in case.qp.present().items()}
    z = layer(**inputs)
    z.backward(case.cotangent.to(z.dtype))
    return z, {name: tensor.grad for name, tensor in inputs.items()}


@pytest.mark.parametrize("name", LAYERS)
@given(data=st.data())
def test_solutions_and_gradients_match_kkt(name, data):
    layer, knobs, tolerance = LAYERS[name]
    planted = data.draw(planted_problems(**knobs))
    case = make_case("", planted.qp, tolerance, planted.recipe.seed)
    z, gradients = differentiate(layer, case)
    torch.testing.assert_close(z, planted.z, rtol=tolerance, atol=tolerance)
    errors = case.exact.gradient_errors(case.cotangent, gradients)
    assert max(errors.values()) < tolerance, errors


@pytest.mark.parametrize("name", LAYERS)
@given(data=st.data())
def test_gradients_match_finite_differences_of_the_layer(name, data):
    layer, knobs, _ = LAYERS[name]
    planted = data.draw(planted_problems(**knobs, batch=None, infinite_share=0))
    case = make_case("", planted.qp, 1e-5, planted.recipe.seed)
    wrt = data.draw(st.sampled_from(planted.recipe.inputs))
    entry = tuple(data.draw(st.integers(0, size - 1)) for size in case.gradients[wrt].shape)
    allowed = case.tolerance * max(case.gradients[wrt].abs().max(), case.floors[wrt])
    stencil = choose_steps(case.exact, case.cotangent, wrt, [entry], allowed / 10)
    slope, uncertainty = stencil.differentiate(lambda qp: layer(**qp._asdict()), noise_limit=1e-9)
    gradient = differentiate(layer, case)[1][wrt]
    assert uncertainty < 10 * allowed
    assert abs((0 if gradient is None else gradient[entry]) - slope) < allowed + uncertainty


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@given(planted=planted_problems(dtype="float32", condition=st.sampled_from([1, 100])))
def test_float32_is_as_exact_as_its_data(engine, planted):
    case = make_case("", planted.qp, 1e-4, planted.recipe.seed)
    z, gradients = differentiate(QPLayer(engine=engine), case)
    assert z.dtype == torch.float32
    assert case.exact.solution_error(z).max() < 1e-6
    assert max(case.exact.gradient_errors(case.cotangent, gradients).values()) < case.tolerance


@pytest.mark.parametrize(
    "settings",
    [{"route": "dense"}, {"route": "sparse"}, {"engine": "torch", "on_failure": "mask"}],
    ids=str,
)
def test_qplayer_passes_every_check_at_1e_8(settings):
    report = assert_layer_correct(QPLayer(**settings), accuracy=1e-8, isolate=False)
    assert {finding.verdict for finding in report.findings} == {"pass"}
