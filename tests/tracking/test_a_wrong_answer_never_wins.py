import pytest

from lqpbench.report.answer import answer_sentences
from lqpbench.report.bench_page import build_page
from lqpbench.report.document import Table

CLAIM = "is the fastest layer that met the accuracy (errors within 0.001, at tolerance 1e-05)"


@pytest.mark.parametrize(
    "fault",
    [
        {"gradient_error": 2e-3},
        {"solution_error": 2e-3},
        {"gradient_error": None, "gradient_errors": {"p": None}},
        {"solution_error": None, "solved_share": 0.0},
        {"members_checked": 0},
    ],
)
def test_a_faster_wrong_layer_is_passed_over_and_named(results, row, fault):
    rows = [row("wrong", 0.001, **fault), row("lqp", 0.01), row("qpth", 0.05)]
    assert answer_sentences(results(rows)) == [
        f"lqp {CLAIM} at n = 10: 5.0x as fast as the next, qpth. "
        "wrong was faster at n = 10, but missed the accuracy."
    ]


def test_leads_are_joined_by_their_geometric_mean(results, row):
    rows = [row(), row("qpth", 0.02), row(n=50), row("qpth", 0.32, n=50)]
    assert answer_sentences(results(rows)) == [
        f"lqp {CLAIM} in both cases: 8.0x as fast as the next, qpth "
        "(geometric mean; 2.0x to 32.0x)."
    ]


def test_every_winner_is_named_and_so_is_a_case_without_one(results, row):
    rows = [row(), row("moreau", 0.005), row(n=50), row(n=99, status="crash")]
    (answer,) = answer_sentences(results(rows))
    assert f"moreau {CLAIM} at n = 10: 2.0x" in answer
    assert "lqp is fastest at n = 50; no other layer met it. No layer met it at n = 99." in answer


def test_a_lead_comes_from_the_batch_that_both_ran(results, row):
    rows = [row(smaller_batch_seconds={"2": [0.005]}), row("qpth", 0.1, batch_used=2)]
    assert "20.0x as fast" in answer_sentences(results(rows))[0]


def test_each_tolerance_has_its_own_accuracy(results, row):
    rows = [row(tol=tol, gradient_error=5e-3) for tol in (1e-8, 1e-1)]
    loose, tight = answer_sentences(results(rows))
    assert loose.startswith("lqp is the fastest layer that met the accuracy (errors within 0.01")
    assert tight == "No layer met the accuracy (errors within 1e-06, at tolerance 1e-08)."


def test_failures_count_against_the_solved_share(results, row):
    outcomes = {
        "A": {},
        "B": {"solved_share": 0.0, "solution_error": 1.0},
        "C": {"status": "error"},
    }
    rows = [row(suite="files", problem=name, **change) for name, change in outcomes.items()]
    overview = next(block for block in build_page(results(rows)).blocks if isinstance(block, Table))
    header, line = ([cell.text for cell in cells] for cells in overview.cells())
    figures = dict(zip(header, line, strict=True))
    assert (figures["solved"], figures["ran"]) == ("1 of 3", "2 of 3")


@pytest.mark.parametrize(("idle", "warned"), [(0.2, True), (2.0, False)])
def test_a_busy_machine_is_told_right_after_the_answer(results, row, idle, warned):
    second = build_page(results([row(idle_cores=idle)])).blocks[1]
    assert ("idle core" in getattr(second, "text", "")) == warned
