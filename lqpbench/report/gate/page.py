"""The gate's verdict as a page, short enough for a comment on a pull request."""

import textwrap
from collections.abc import Callable, Sequence

from lqpbench.bench.gate.figures import Figure, Kind
from lqpbench.bench.gate.judging import Finding, Verdict
from lqpbench.bench.gate.limits import FALSE_ALARM_RATE, TIME_MARGIN
from lqpbench.report.pages.document import Block, Heading, Page, Paragraph, Table
from lqpbench.report.pages.units import (
    format_bytes,
    format_error,
    format_ratio,
    format_seconds,
    format_share,
)

# Four tables of this size stay under GitHub's 65,536 characters for a comment.
_MOST_LINES = 25
_MOST_CHARACTERS = 160
_FORMATS: dict[Kind, Callable[[float], str]] = {
    Kind.TIME: format_seconds,
    Kind.PEAK_BYTES: format_bytes,
    Kind.SAVED_BYTES: format_bytes,
    Kind.ERROR: format_error,
    Kind.FLOAT32_ERROR: format_error,
    Kind.GOOD_SHARE: format_share,
    Kind.BAD_SHARE: format_share,
}


def gate_page(verdict: Verdict, base: str, head: str) -> Page:
    times = [f for f in verdict.judged if f.base and f.base.kind is Kind.TIME]
    sections = {
        "Regressions": verdict.with_outcome("regression"),
        "Not judged": verdict.with_outcome("not judged"),
        "Improvements": verdict.with_outcome("improvement"),
        "Times without a change": [f for f in times if f.outcome == "unchanged"],
    }
    blocks: list[Block] = [Paragraph(_headline(verdict), "good" if verdict.passed else "bad")]
    for heading, findings in sections.items():
        blocks += [Heading(heading, 3), _table(findings)] if findings else []
    if times:
        blocks.append(
            Paragraph(
                f"A time regresses if head takes over {TIME_MARGIN} times as long: by a sign test "
                f"on paired samples, at {FALSE_ALARM_RATE:.0%} for all times together, or where "
                "the samples are not paired, by confidence intervals that do not meet.",
                "muted",
            )
        )
    if verdict.unjudged_times:
        note = (
            f"{verdict.unjudged_times} times were not judged, because times compare only if they "
            "were taken in turns on one machine. Use --git, or --interleaved after asv continuous."
        )
        blocks.append(Paragraph(note, "muted"))
    return Page("Regression gate", f"Base: {base}. Head: {head}.", blocks)


def _headline(verdict: Verdict) -> str:
    judged, count = verdict.judged, len(verdict.with_outcome("regression"))
    benchmarks = len({finding.benchmark for finding in judged})
    scope = f"Figures compared: {len(judged)}. Benchmarks compared: {benchmarks}."
    if count:
        return f"Failed: {count} regression{'s' * (count > 1)}. {scope}"
    return f"Passed. {scope}" if judged else "Failed: the two sides have nothing to compare."


def _table(findings: Sequence[Finding]) -> Table:
    lines = [
        [
            *(textwrap.shorten(text, _MOST_CHARACTERS) for text in (each.benchmark, each.what)),
            _value(each.base),
            _value(each.head),
            _ratio(each),
        ]
        for each in findings[:_MOST_LINES]
    ]
    rest = len(findings) - len(lines)
    header = ["benchmark", "what", "base", "head", "head / base"]
    return Table(header, lines, f"And {rest} more." if rest else "")


def _value(figure: Figure | None) -> str:
    return "" if figure is None else _FORMATS.get(figure.kind, "{:.4g}".format)(figure.value)


def _ratio(finding: Finding) -> str:
    if not (finding.base and finding.head and finding.base.value):
        return ""
    ratio = finding.paired_ratio or finding.head.value / finding.base.value
    return format_ratio(ratio) if 1e-3 < ratio < 1e4 else f"{ratio:.0e}x"
