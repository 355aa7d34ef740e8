import math
from dataclasses import replace

import pytest
import torch

from lqpbench import InputError, SolveError
from lqpbench.adapters.registry import BUILTIN_NAMES, get_adapter
from lqpbench.problems.generators import paper
from lqpbench.problems.planted import Recipe, plant
from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.exact import solve_exact

BOX = Recipe(n=6, batch=3, inequalities=0, equalities=1, bounds=("lb", "ub"))
PAPER = paper(6, 3, 0)
CASES = {
    "box": plant(BOX).qp,
    "every block": plant(replace(BOX, inequalities=3)).qp,
    "rows alone": plant(replace(BOX, inequalities=3, equalities=0, bounds=())).qp,
    "equalities alone": plant(replace(BOX, bounds=())).qp,
    "unconstrained": QP(PAPER.Q, PAPER.p),
    "some members infinite": plant(replace(BOX, inequalities=3, infinite_share=0.5)).qp,
    "all infinite": PAPER._replace(ub=PAPER.ub * math.inf),
    "one member free": PAPER._replace(lb=PAPER.lb / torch.tensor([[1], [0], [1]]), ub=None),
    "one variable": plant(replace(BOX, n=1, batch=1, equalities=0, bounds=("lb",))).qp,
    "no batch": QP(**{name: value[0] for name, value in PAPER.present().items()}),
    "scalar bound": PAPER._replace(lb=PAPER.lb[0, 0]),
    "shared": plant(replace(BOX, shared=("Q", "A"))).qp,
    "float32": plant(replace(BOX, dtype="float32")).qp,
}


def installed(name):
    adapter = get_adapter(name)
    if adapter.version() is None:
        pytest.skip(f"{name} is absent: {adapter.install_hint()}")
    return adapter


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", BUILTIN_NAMES)
def test_solution_and_every_gradient_match_the_oracle(name, case):
    adapter, qp = installed(name), CASES[case]
    if reason := adapter.capabilities.refusal(qp):
        assert reason == "does not take G, h"
        return
    if name == "qpax" and case not in ("every block", "shared"):
        pytest.skip("qpax compiles for seconds on each shape")
    tol, limit = (1e-6, 1e-3) if case == "float32" else (1e-10, 1e-5)
    inputs = {key: value.clone().requires_grad_() for key, value in qp.present().items()}
    z = adapter.build(qp, tol)(**QP(**inputs)._asdict())
    cotangent = torch.arange(z.numel(), dtype=z.dtype).cos().reshape(z.shape)
    z.backward(cotangent)
    gradients = {key: value.grad for key, value in inputs.items()}
    if (name, case) == ("qpth", "shared"):  # it averages, and the adapter must not hide that
        gradients |= {key: 3 * gradients[key] for key in ("Q", "A")}

    exact = solve_exact(qp)
    assert (z.shape, z.dtype) == (exact.z.shape, qp.Q.dtype)
    assert exact.solution_error(z.detach()).max() < limit
    assert max(exact.gradient_errors(cotangent, gradients).values()) < limit
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("name", BUILTIN_NAMES)
def test_default_settings_solve_new_data_without_gradients(name):
    layer, other = installed(name).build(PAPER, None), paper(6, 3, 1)
    with torch.no_grad():
        assert solve_exact(other).solution_error(layer(**other._asdict())).max() < 1e-2
    if name == "lqp" or name.startswith("admm"):
        assert layer.statistics()["iterations"] >= 1


@pytest.mark.parametrize("name", ["lqp", "admm-fp", "cvxpylayers", "proxsuite", "moreau"])
def test_a_singular_objective_is_solved(name):
    qp = PAPER._replace(Q=torch.zeros_like(PAPER.Q))
    z = installed(name).build(qp, 1e-9)(**qp._asdict())
    assert solve_exact(qp).solution_error(z).max() < 1e-5


@pytest.mark.parametrize("name", ["lqp", "admm-fp", "cvxpylayers", "proxsuite", "moreau"])
def test_a_reported_failure_raises(name):
    qp = paper(3, 1, 0)
    qp = qp._replace(b=qp.b * 100)
    layer = installed(name).build(qp, 1e-5)
    error = pytest.importorskip("diffcp").SolverError if name == "cvxpylayers" else SolveError
    with pytest.raises(error, match=r"(?i)infeasible|MAX_ITER"):
        layer(**qp._asdict())


@pytest.mark.parametrize("name", ["qpth", "cvxpylayers", "proxsuite", "moreau"])
def test_a_dropped_bound_is_never_ignored(name):
    layer = installed(name).build(PAPER._replace(lb=None, ub=None), None)
    with pytest.raises(InputError, match="build the layer again"):
        layer(**PAPER._asdict())


def test_the_printed_warning_of_qpth_is_passed_on():
    qp = PAPER._replace(b=PAPER.b * 100)
    with pytest.warns(RuntimeWarning, match="qpth reports"):
        installed("qpth").build(qp, None)(**qp._asdict())
