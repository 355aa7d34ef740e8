"""Small problems of the kinds that fool solvers, with answers from exact arithmetic."""

import json
from pathlib import Path

import pytest
import torch

from lqpbench import Status, solve_qp

CASES = json.loads((Path(__file__).parent / "awkward" / "hard_cases.json").read_text())
# Q's condition number is 1e10 there, and z is about 5.
ACCURACY = {"condensed_mpc_unstable_f64": 1e-4}


def agrees(found, expected, share):
    """Entry by entry, since a trajectory's coefficients span twelve decades."""
    expected = torch.tensor(expected, dtype=torch.float64)
    return bool(((found.double() - expected).abs() <= share * expected.abs() + 1e-20).all())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_hard_case(case, any_way):
    dtype = getattr(torch, case["dtype"])
    qp = {key: torch.tensor(v, dtype=dtype, requires_grad=True) for key, v in case["qp"].items()}
    solution = solve_qp(**qp, on_failure="mask", **any_way)
    z, share = solution.z, 1e-6
    assert Status(solution.status.item()).name == case["status"]
    if case["name"] in ACCURACY:
        assert z.tolist() == pytest.approx(case["z"], abs=ACCURACY[case["name"]])
    elif "z" in case:
        assert any(agrees(z, case[key], share) for key in ("z", "also_z") if key in case), z
    if "objective" in case:
        assert (z @ qp["Q"] @ z / 2 + qp["p"] @ z).item() == pytest.approx(case["objective"], 1e-12)
    for name, expected in case.get("gradients", {}).items():
        (gradient,) = torch.autograd.grad(z @ z.new_tensor(case["loss_weights"]), qp[name])
        assert gradient.tolist() == pytest.approx(expected, rel=share, abs=1e-12)
