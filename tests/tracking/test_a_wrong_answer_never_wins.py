import pytest
from matplotlib.figure import Figure

from lqpbench.cli.tables.bench import summary
from lqpbench.report.bench.answer import answer_sentences
from lqpbench.report.bench.page import build_page
from lqpbench.report.pages.document import Heading, Table

CLAIM = "is the fastest layer that met the accuracy (errors within 0.001, at tolerance 1e-05)"


@pytest.mark.parametrize(
    "fault",
    [
        {"gradient_error": 2e-3},
        {"solution_error": 2e-3},
        {"gradient_error": None, "gradient_errors": {"p": None}},
        {"solution_error": None, "solved_share": 0.0},
        {"members_checked": 0},
        {"nonunique_unsolved": 1, "solved_share": 0.875},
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


def overview(results):
    table = next(block for block in build_page(results).blocks if isinstance(block, Table))
    header, line = ([cell.text for cell in cells] for cells in table.cells())
    return dict(zip(header, line, strict=True))


def test_a_nan_is_the_worst_error_and_not_a_missing_one(results, row):
    nan = {"solution_error": None, "gradient_error": None, "gradient_errors": {"p": None}}
    run = results([row(), row(n=50, reason="NaN or infinity in z, the gradient of p", **nan)])
    figures = overview(run)
    assert figures["worst solution error"] == figures["worst gradient error"] == "inf"
    assert ["inf", "inf"] in [line.split()[-2:] for line in summary(run).splitlines()]


def test_failures_count_against_the_solved_share(results, row):
    outcomes = {
        "A": {},
        "B": {"solved_share": 0.0, "solution_error": 1.0},
        "C": {"status": "error"},
    }
    rows = [row(suite="files", problem=name, **change) for name, change in outcomes.items()]
    figures = overview(results(rows))
    assert (figures["solved"], figures["ran"]) == ("1 of 3", "2 of 3")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"idle_cores": 0.2}, "idle core"),
        ({"machine": "elsewhere"}, "several machines"),
        ({"not_differentiated": ["Q", "A"]}, "lqp does not differentiate Q, A"),
    ],
)
def test_what_makes_times_unlike_is_told_below_the_answer(results, row, change, words):
    sound = results([row(idle_cores=2.0), row(n=50)])
    assert Heading("Caveats") not in build_page(sound).blocks
    assert words not in summary(sound)
    unlike = results([row(idle_cores=2.0), row(n=50, **change)])
    blocks = build_page(unlike).blocks
    assert words in blocks[blocks.index(Heading("Caveats")) + 1].items[0]
    assert words in summary(unlike)


@pytest.mark.parametrize(("batch_used", "marked"), [(2, True), (8, False)])
def test_every_plot_of_a_scaled_time_says_so(results, row, batch_used, marked):
    plots = build_page(results([row(), row("qpth", 0.1, batch_used=batch_used)])).plots()
    assert ["smaller batch" in plot.caption for plot in plots] == [marked] * 4


@pytest.mark.parametrize(
    ("threads", "cpu", "marked"), [(2, 0.1, True), (2, 0.19, False), (1, 0.1, False)]
)
def test_a_layer_that_leaves_threads_idle_is_marked(results, row, threads, cpu, marked):
    run = results([row("moreau", 0.1, cpu_seconds=[cpu] * 7)], environment={"threads": threads})
    assert ("‡" in overview(run)["time relative to moreau"]) == marked
    assert ("only one of the 2 threads: moreau in 1 of 1" in summary(run)) == marked


def test_workloads_open_with_relative_times_and_count_the_losses(results, row):
    times = {"a": (0.01, 0.16), "b": (0.01, 0.04), "c": (0.08, 0.01)}
    rows = [
        row(layer, seconds, suite="workloads", problem=name)
        for name, pair in times.items()
        for layer, seconds in zip(("lqp", "moreau"), pair, strict=True)
    ]
    rows += [row("qpth", 0.005, problem="a", suite="workloads", gradient_error=1.0)]
    rows += [row("qpth", problem="b", suite="workloads", status="crash")]
    answer, picture, *_ = build_page(results(rows)).blocks
    assert "lqp is 2.0x as fast as the best other, and at worst 0.125x (c)" in answer.text
    picture.draw(axes := Figure().add_subplot())
    points = [line for line in axes.lines if len(line.get_xdata()) == 1]

    def places(marker):
        return [tuple(x.get_xydata()[0].round(2)) for x in points if x.get_marker() == marker]

    assert places("o") == [(1, 0), (1, 1), (8, 2)]
    assert places("s") == [(0.5, 0)]  # the frame of a wrong answer
    assert places("^") == [(0.5, 0), (1.04, 1)]  # the second stands beside the axes
