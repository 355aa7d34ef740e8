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
from lqpbench.verify.findings import CHECKS, Finding, Report, Verdict, by_message
from lqpbench.verify.rows import SCRIPTS, reports_from

# From the verdict that matters most.
_TONES: dict[Verdict, Tone] = {
    Verdict.FAIL: "bad",
    Verdict.PASS: "good",
    Verdict.INCONCLUSIVE: "warn",
    Verdict.UNSUPPORTED: "muted",
}
_METHOD = (
    "Each layer is compared with an exact solver that shares no code with it. An error is the "
    "largest error of an entry over the largest right entry, for the worst member of a batch. "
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
    titles = [each.title for each in reports[0].findings if each.check != "runs" or not each.input]
    rows = [[Cell(title), *(_cell(column[title]) for column in columns)] for title in titles]
    header = [Cell("check"), *(layer_cell(report.layer) for report in reports)]
    caption = "With the error of the failure shown above, or of the comparison closest to failing."
    return Table(header, rows, caption)


def _cell(finding: Finding) -> Cell:
    error = f" {finding.error:.0e}" if finding.error else ""
    return Cell(f"{finding.verdict}{error}", _TONES[finding.verdict])


def _failures(report: Report) -> list[Block]:
    """Each failure, and one small problem for each failed check."""
    blocks: list[Block] = []
    for check in dict.fromkeys(each.check for each in report.failures):
        failures = [each for each in report.failures if each.check == check]
        script = f"# python {SCRIPTS}/{report.script_name(failures[0])}"
        blocks += [
            Heading(f"Failed check: {check}", 3),
            Bullets([_describe(each) for each in failures]),
            Code(f"{script}\n{failures[0].example}"),
        ]
    return [Heading(report.layer), *blocks] if blocks else []


def _not_judged(report: Report) -> list[str]:
    return [
        f"{report.layer}, {verdict} {what}: {why}."
        for verdict in (Verdict.INCONCLUSIVE, Verdict.UNSUPPORTED)
        for why, what in by_message(x for x in report.findings if x.verdict == verdict).items()
    ]


def _describe(finding: Finding) -> str:
    share = f"{finding.failed} of {finding.compared} comparisons failed"
    cause = f" Diagnosis: {finding.diagnosis}" if finding.diagnosis else ""
    return f"{finding.input or finding.check} ({share}): {finding.message}.{cause}"
