import csv
import re
from pathlib import Path

import matplotlib
import pytest
from markdown_it import MarkdownIt

from lqpbench.adapters.registry import BUILTIN_NAMES
from lqpbench.cli.main import main
from lqpbench.report.pages.colours import layer_colour
from lqpbench.report.pages.document import Bullets, Code, Page, Paragraph, Table
from lqpbench.report.pages.markdown import render_markdown
from lqpbench.report.pages.provenance import provenance
from lqpbench.report.pages.spreadsheet import render_csv

TEXTS = ["<b>x</b> &amp;", "a|b", "*a* _b_ `c` ~~d~~", "[a](b)", "# a", "1. a", "- a", "$a$ \\"]


def test_one_command_writes_all_three_forms(store, row):
    folder = Path(store("run", [row(), row("qpth", 0.1, batch_used=2)]))
    settings = dict(matplotlib.rcParams)
    assert main(["report", str(folder)]) == 0
    assert dict(matplotlib.rcParams) == settings
    markdown = (folder / "report.md").read_text()
    pictures = re.findall(r"\]\((.+\.png)\)", markdown)
    assert len(pictures) == (folder / "index.html").read_text().count("<img") == 4
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in pictures)
    assert "| n = 10 | **10.0 ms** | 400 ms † | 40.0x |" in markdown
    with (folder / "report.csv").open(newline="") as file:
        totals = [float(line["total_seconds.median"]) for line in csv.DictReader(file)]
    assert totals == pytest.approx([0.01, 0.4])


def test_several_runs_gather_under_a_front_page(store, row, tmp_path):
    runs = [store("a/run", []), store("b/run", [row(status="crash")], complete=False)]
    assert main(["report", *runs, "--out", str(tmp_path / "site")]) == 0
    front = (tmp_path / "site/index.html").read_text()
    links = re.findall(r'<a href="(.+?)"', front)
    assert [(tmp_path / "site" / link).is_file() for link in links] == [True, True]
    first = tmp_path / "site" / links[0]
    others = re.findall(r'<a href="(.+?)"', first.read_text())
    assert [(first.parent / link).resolve() for link in others] == [
        (tmp_path / "site" / link).resolve() for link in ("index.html", links[1])
    ]
    for words in ("Nothing has been measured", "No layer ran to the end", "did not reach its end"):
        assert words in front


def test_a_damaged_run_stops_everything_before_any_writing(store, row, capsys):
    sound, damaged = store("sound", []), store("damaged", [row(forward_seconds="fast")])
    assert main(["report", sound, damaged]) == 2
    assert f"{damaged}/results.json: row 1" in capsys.readouterr().err
    assert not Path(sound, "index.html").exists()


def test_another_runs_report_is_not_replaced(store, row, capsys):
    assert main(["report", store("one", []), "--out", store("other", [row()])]) == 2
    assert "holds other results" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["index.html", "report.md"])
@pytest.mark.parametrize("command", ["report {run}", "gate {run} {run}"])
def test_only_our_own_pages_are_overwritten(store, tmp_path, capsys, command, name):
    words = [word.format(run=tmp_path / "run") for word in command.split()]
    words += ["--out", str(tmp_path)]
    store("run", [])
    (tmp_path / name).write_text("mine")
    assert main(words) == 2
    assert f"holds a file {name}" in capsys.readouterr().err
    assert (tmp_path / name).read_text() == "mine"
    (tmp_path / name).unlink()
    assert main(words) == main(words) != 2


def test_pictures_of_an_earlier_report_are_removed(store):
    stale = Path(store("run", []), "report-07.png")
    stale.touch()
    assert main(["report", str(stale.parent)]) == 0
    assert not stale.exists()


def test_the_hardware_shown_is_that_of_the_workers(results, row):
    run = results([row(machine="left")], extra={"machines": {"left": {"cpu": "theirs"}}})
    run.environment["hardware"] = {"cpu": "ours"}
    assert dict(provenance(run)[-1].rows)["hardware"] == "left (cpu: theirs)"


@pytest.mark.parametrize("text", TEXTS)
def test_text_stays_text_in_markdown(text):
    blocks = [Paragraph(text), Paragraph(text, "good"), Bullets([text]), Table([text], [[text]])]
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    tokens = parser.parse(render_markdown(Page(text, text, blocks)))
    inlines = [token.children for token in tokens if token.type == "inline"]
    shown = ["".join(part.content for part in each if part.type == "text") for each in inlines]
    assert shown == [text] * 7


def test_code_cannot_close_its_own_fence():
    tokens = MarkdownIt().parse(render_markdown(Page("t", "", [Code("```\n<b>")])))
    assert [token.content for token in tokens if token.type == "fence"] == ["```\n<b>\n"]


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1"])
def test_text_is_no_formula_in_csv_and_numbers_stay_numbers(text):
    lines = list(csv.reader(render_csv([{text: text, "mean": -0.5}]).splitlines()))
    assert lines == [[f"'{text}", "mean"], [f"'{text}", "-0.5"]]


def test_colours_are_distinct_and_fixed_between_processes():
    assert (
        len({layer_colour(name) for name in (*BUILTIN_NAMES, "mine:layer")})
        == len(BUILTIN_NAMES) + 1
    )
    assert layer_colour("mine:layer") == "#6b0f4a"
