"""Layers for one family of problems, one dtype or other names, and users' own files."""

import runpy

import numpy as np
import pytest
import torch

from lqpbench import Diagonal, InputError
from lqpbench.cli.main import main
from lqpbench.problems.files.calls import Call, write_call
from lqpbench.verify import QP, check_layer
from lqpbench.verify.strategies import Recipe, plant
from tests.verify import narrow
from tests.verify.faulty import averaged
from tests.verify.sound import in_backward, sound, with_gradient

SIMPLEX = {
    "Q": torch.eye(6).double(),
    "p": torch.from_numpy(np.random.default_rng(0).normal(0, 0.5, (4, 6))),
    "A": torch.ones(1, 6).double(),
    "b": torch.ones(1).double(),
    "lb": 0,
}
SLOW = ["finite-differences", "symmetry", "linearity", "independence", "repeatability"]


def test_a_script_from_own_problems_passes_once_the_layer_is_mended(tmp_path):
    report = check_layer(narrow.buggy, problems=SIMPLEX)
    assert str(report).count("  FAIL ") == 1
    scripts = report.save_scripts(tmp_path)
    assert len(scripts) == 2
    for script in scripts:
        check = runpy.run_path(str(script))["check"]
        assert (check(narrow.buggy).verdict, check(narrow.right).verdict) == ("fail", "pass")


@pytest.mark.usefixtures("no_shrinking")
class TestHints:
    def test_one_family(self):
        report = check_layer(narrow.right, skip=SLOW)
        assert "only one family" in report.finding("optimality").diagnosis

    def test_feasible_problems_only(self):
        def box(Q, p, lb, ub):
            return sound(Q, p, lb=lb, ub=ub, lenient=True)

        (failure,) = check_layer(box, skip=SLOW).failures
        assert "feasible_only=True" in failure.diagnosis
        assert check_layer(box, skip=SLOW, capabilities={"feasible_only": True})
        report = check_layer(box, skip=[*SLOW, "infeasible"])
        assert report.passed
        assert "repeatability, infeasible: as asked" in str(report)

    @pytest.mark.parametrize("problems", [None, plant(Recipe(n=2, bounds=())).qp])
    def test_float32_only(self, problems):
        (failure,) = check_layer(narrow.float32_only, problems=problems).failures
        assert 'dtypes=("float32",)' in failure.diagnosis
        declared = {"dtypes": ("float32",)}
        assert check_layer(narrow.float32_only, problems=problems, capabilities=declared)

    def test_other_names(self):
        with pytest.raises(InputError, match=r"layer\(P=Q, q=p, lower=lb\)"):
            check_layer(lambda P, q, lower: None)
        report = check_layer(lambda Q, p, upper=None: sound(Q, p), skip=SLOW)
        assert "layer(Q=Q, p=p, upper=ub)" in str(report)

    def test_one_cause_is_told_once(self):
        qp = plant(Recipe(n=4, batch=3, inequalities=2, shared=("Q", "G", "h"))).qp
        report = check_layer(averaged, problems=qp, skip=SLOW)
        assert len(report.failures) > 1
        assert str(report).count("averaged over a batch") == 1

    def test_a_rare_small_error_is_not_put_down_to_the_tolerance(self):
        def blur(gradient):
            return gradient * (1 + 0.01 * torch.arange(gradient.shape[-1]).cos())

        problems = {f"n = {n}": plant(Recipe(n=n, bounds=())).qp for n in range(3, 7)}
        rare = with_gradient("p", blur, when=lambda qp: qp.n == 6)
        found = check_layer(rare, problems=problems, skip=SLOW).finding("gradient", "p")
        assert "right on 3 of 4 problems" in found.diagnosis
        assert "Tighten" not in found.diagnosis
        always = check_layer(with_gradient("p", blur), problems=problems, skip=SLOW)
        assert "Tighten" in always.finding("gradient", "p").diagnosis


def test_skipping_cannot_make_a_pass_of_nothing():
    assert check_layer(sound, problems=SIMPLEX, skip="gradient,shared").verdict == "inconclusive"
    with pytest.raises(InputError, match="cannot skip 'runs'"):
        check_layer(sound, skip="runs")


def test_a_recording_keeps_its_dtype_and_gradients_beside_a_damaged_file(tmp_path, capsys):
    def layer(Q, p, lb):
        assert (p.dtype, Q.requires_grad) == (torch.float32, False)
        return sound(Q, p, lb=lb)

    arrays = {"P": np.eye(2), "q": np.array([[1.0, -1.0]]), "lb": np.zeros(2)}
    with (tmp_path / "call.npz").open("wb") as stream:
        write_call(stream, arrays, Call("QPLayer", 1, "float32", ("p",)))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "call.npz").read_bytes()[:99])
    report = check_layer(layer, problems=tmp_path)
    assert report.passed
    assert "damaged" in report.finding("runs", "cut").message
    command = ["verify", "tests.verify.sound:sound", "--out", str(tmp_path / "out"), "--problems"]
    assert main([*command, str(tmp_path), "--skip", "linearity"]) == 0
    assert main([*command, str(tmp_path / "cut.npz")]) == 2


def test_sparse_problems_stay_sparse_for_a_layer_that_takes_them(tmp_path):
    n = 30_000  # Dense, Q would take 7 GB.
    random = np.random.default_rng(0)
    d, p = torch.from_numpy(random.uniform(1, 2, n)), torch.from_numpy(random.normal(size=n))

    def diagonal(factor):
        def layer(Q, p, lb):
            d = in_backward(Q.values(), lambda gradient: gradient * factor)
            return torch.maximum(-p / d, lb)

        layer.capabilities = {"sparse": True}
        return layer

    problem = QP(Diagonal(d), p, lb=0)
    assert check_layer(diagonal(1), problems=problem, skip=SLOW)
    assert "too large to be made dense" in str(check_layer(sound, problems=problem))
    report = check_layer(diagonal(2), problems=QP(Diagonal(d[:9]), p[:9], lb=0))
    assert "2 times the right one" in report.finding("gradient", "Q").diagnosis
    check = runpy.run_path(str(report.save_scripts(tmp_path)[0]))["check"]
    assert (check(diagonal(2)).verdict, check(diagonal(1)).verdict) == ("fail", "pass")
