"""The page for `lqpbench verify`: the verdict matrix, then each layer's failures."""

from lqpbench.bench.stored.results import Results
from lqpbench.report.pages.document import (
    Block,
    Bullets,
    Cell,
    Code,
    Heading,
    Page,
    Paragraph,
    Table,
    Tone,
    layer_cell,
)
from lqpbench.verify.findings import (
    CHECKS,
    NOT_JUDGED,
    Finding,
    Report,
    Verdict,
    by_cause,
    by_message,
    titles,
)
from lqpbench.verify.rows import SCRIPTS, reports_from

# From the verdict that matters most.
_TONES: dict[Verdict, Tone] = {
    Verdict.FAIL: "bad",
    Verdict.PASS: "good",
    Verdict.INCONCLUSIVE: "warn",
    Verdict.UNSUPPORTED: "muted",
    Verdict.SKIPPED: "warn",
}
_METHOD = (
    "Each layer is compared with an exact solver that shares no code with it. Each entry of z and "
    "each constraint is judged against its own size, and a gradient against its largest right "
    "entry. The worst problem of a batch counts. "
    "A layer passes if no check fails and both a solution and a gradient were shown right."
)


def build_page(results: Results) -> Page:
    reports = reports_from(results.rows)
    blocks: list[Block] = [*_answer(reports)]
    if reports:
        blocks += [Heading("Verdicts"), _overview(reports)]
    for report in reports:
        blocks += _failures(report)
    if notes := [note for report in reports for note in _not_judged(report)]:
        blocks += [Heading("Not judged"), Bullets(notes)]
    if reports:
        blocks += [Heading("Each check and input"), _matrix(reports)]
    checks = Bullets([f"{name}: {meaning}" for name, meaning in CHECKS.items()])
    blocks += [Heading("Method"), Paragraph(_METHOD), checks]
    return Page("Are the gradients right?", results.settings["data"], blocks)


def _answer(reports: list[Report]) -> list[Block]:
    words = {
        Verdict.PASS: "Passed",
        Verdict.FAIL: "Failed",
        Verdict.INCONCLUSIVE: "Not shown right",
    }
    blocks: list[Block] = []
    for verdict, word in words.items():
        if names := [report.layer for report in reports if report.verdict == verdict]:
            blocks.append(Paragraph(f"{word}: {', '.join(names)}.", _TONES[verdict]))
    return blocks or [Paragraph("No layer was checked.", "warn")]


def _overview(reports: list[Report]) -> Table:
    rows = [[Cell(check), *(_check_cell(report, check) for report in reports)] for check in CHECKS]
    header = [Cell("check"), *(layer_cell(report.layer) for report in reports)]
    caption = (
        "A fraction counts the inputs that have this verdict. Beside a pass, the others did not "
        "fail: they are unsupported or inconclusive, and are listed under Not judged."
    )
    return Table(header, rows, caption)


def _check_cell(report: Report, check: str) -> Cell:
    findings = [each for each in report.findings if each.check == check]
    findings = findings[:1] if check == "runs" else findings
    verdict = min((each.verdict for each in findings), key=list(_TONES).index)
    count = sum(each.verdict == verdict for each in findings)
    text = verdict if count == len(findings) else f"{verdict} {count}/{len(findings)}"
    return Cell(text, _TONES[verdict])


def _matrix(reports: list[Report]) -> Table:
    columns = [{each.title: each for each in report.findings} for report in reports]
    names = [each.title for each in reports[0].findings if each.check != "runs" or not each.input]
    rows = [[Cell(title), *(_cell(column[title]) for column in columns)] for title in names]
    header = [Cell("check"), *(layer_cell(report.layer) for report in reports)]
    caption = "With the error of the failure shown above, or of the comparison closest to failing."
    return Table(header, rows, caption)


def _cell(finding: Finding) -> Cell:
    error = f" {finding.error:.0e}" if finding.error else ""
    return Cell(f"{finding.verdict}{error}", _TONES[finding.verdict])


def _failures(report: Report) -> list[Block]:
    """Each cause once, with a small problem that shows it."""
    blocks: list[Block] = []
    for first, *rest in by_cause(report.failures):
        lines = [
            f"{first.failed} of {first.compared} comparisons failed. The first: {first.message}."
        ]
        lines += [f"Diagnosis: {first.diagnosis}"] if first.diagnosis else []
        lines += [f"Failing with it: {titles(rest)}."] if rest else []
        script = f"# python {SCRIPTS}/{report.script_name(first)}"
        blocks += [
            Heading(f"Failed check: {first.title}", 3),
            Bullets(lines),
            Code(f"{script}\n{first.example}"),
        ]
    return [Heading(report.layer), *blocks] if blocks else []


def _not_judged(report: Report) -> list[str]:
    return [
        f"{report.layer}, {verdict} {what}: {why}."
        for verdict in NOT_JUDGED
        for why, what in by_message(x for x in report.findings if x.verdict == verdict).items()
    ]
