"""The command's exit status and files, and the scripts that repeat a failure."""

import json
import runpy
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

from lqpbench import InputError
from lqpbench.cli.main import main
from lqpbench.report.verify.junit import render_junit
from lqpbench.verify import Finding, Report, Verdict, assert_layer_correct, check_layer, reproduce
from lqpbench.verify.strategies import Recipe, plant
from tests.verify.faulty import FAULTS
from tests.verify.sound import in_backward, sound

SOUND, AVERAGED = "tests.verify.sound:sound", "tests.verify.faulty:averaged"


def exit_status(script, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    with pytest.raises(SystemExit) as end:
        runpy.run_path(str(script), run_name="__main__")
    return end.value.code


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("verify")
    assert main(["verify", SOUND, AVERAGED, "--out", str(folder)]) == 1
    return folder


@pytest.fixture(scope="module")
def failures(out):
    results = json.loads((out / "results.json").read_text())
    assert results["verdicts"] == {SOUND: "pass", AVERAGED: "fail"}
    return [row for row in results["rows"] if row["verdict"] == "fail"]


def test_each_failure_is_tiny_and_its_script_fails_until_the_layer_is_mended(
    out, failures, monkeypatch
):
    assert [row["check"] for row in failures] == ["shared"] * 8
    for row in failures:
        qp = runpy.run_path(str(out / row["script"]))["qp"]
        assert qp.n <= 3
        assert qp.batch_shape == (2,)
        assert exit_status(out / row["script"], monkeypatch) == 1
        assert exit_status(out / row["script"], monkeypatch, SOUND) == 0


def test_the_page_and_junit_carry_the_findings(out, failures, tmp_path):
    suites = ElementTree.parse(out / "junit.xml").getroot()
    assert [suite.get("failures") for suite in suites] == ["0", str(len(failures))]
    page = (out / "index.html").read_text()
    assert "gradient of Q is 1/3 of the right one: averaged over a batch of 3?" in page
    assert main(["report", str(out), "--out", str(tmp_path)]) == 0
    assert (tmp_path / "index.html").read_text() == page


def test_junit_is_well_formed_for_any_text_and_red_when_nothing_was_checked():
    finding = Finding(check="runs", input="", verdict=Verdict.UNSUPPORTED, message="<&\x00\ud800")
    assert ElementTree.fromstring(render_junit([Report("<b>", (finding,))])).get("failures") == "1"


@pytest.mark.parametrize(
    "fault", ["NaN at infinite bounds", "always float64", "silent when infeasible", "a tuple"]
)
def test_every_kind_of_script_repeats_its_failure(fault, tmp_path):
    layer = FAULTS[fault][0]
    with pytest.raises(AssertionError, match="Reproduce it with"):
        assert_layer_correct(layer, out=tmp_path)
    (script,) = tmp_path.iterdir()
    check = runpy.run_path(str(script))["check"]
    assert (check(layer).verdict, check(sound).verdict) == ("fail", "pass")


def test_a_script_keeps_the_settings_of_its_run(tmp_path):
    def times(factor):
        return lambda Q, p: sound(torch.from_numpy(Q.numpy()), in_backward(p, lambda g: g * factor))

    numbers = dict(zip(("accuracy", "tol", "timeout"), np.array([1e-4, 1e-8, 30]), strict=True))
    qp = plant(Recipe(n=2, bounds=())).qp
    report = check_layer(times(2), problems=qp, capabilities={"gradients": ["p"]}, **numbers)
    check = runpy.run_path(str(report.save_scripts(tmp_path)[0]))["check"]
    assert (check(times(2)).verdict, check(times(1)).verdict) == ("fail", "pass")


def test_the_names_that_saved_scripts_hold_do_not_change():
    names = "answers, single_gradients, differences, linearity, independence, repeatability"
    with pytest.raises(InputError, match=f"choose from {names}, infeasible"):
        reproduce(sound, None, None, examination="", check="runs", input="", tolerance=1e-4)


def test_a_users_problem_loses_members_and_nothing_else(tmp_path):
    qp = plant(Recipe(n=30, batch=4, inequalities=5)).qp
    report = check_layer(FAULTS["0.1% in h"][0], problems=qp)
    small = runpy.run_path(str(report.save_scripts(tmp_path)[0]))["qp"]
    assert small.batch_shape == (1,)
    for name, whole in qp.present().items():
        assert any(torch.equal(getattr(small, name)[0], member) for member in whole)


def test_problem_files_are_checked_afresh_on_every_run(tmp_path, monkeypatch):
    np.savez(tmp_path / "own.npz", P=np.eye(2), q=[1.0, -1.0], lb=[0.0, 0.0])
    command = ["verify", SOUND, "--problems", str(tmp_path / "own.npz"), "--out", str(tmp_path)]
    assert main(command) == 0
    monkeypatch.setattr("tests.verify.sound.sound", lambda **inputs: sound(**inputs).detach())
    assert main(command) == 1
    monkeypatch.undo()
    assert main(command) == 0
    assert not list((tmp_path / "reproduce").iterdir())


@pytest.mark.parametrize(
    "words", [["nosuch"], ["nosuch:layer"], ["--problems", "nosuch.npz"], ["--accuracy", "-1"]]
)
def test_a_usage_error_is_status_2_and_writes_nothing(words, tmp_path, capsys):
    assert main(["verify", *words, "--out", str(tmp_path / "out")]) == 2
    assert words[-1].split(":")[0] in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
