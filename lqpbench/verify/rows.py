"""Reports as the rows of `results.json`, and back."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields
from typing import Any

from lqpbench.verify.findings import Finding, Report, Verdict

# The folder of reproduction scripts, beside `results.json`.
SCRIPTS = "reproduce"


def rows_from(report: Report) -> list[dict[str, Any]]:
    """One row for each finding. `script` is the file's relative path, and not its text."""
    return [
        {
            "layer": report.layer,
            **asdict(finding),
            "script": f"{SCRIPTS}/{report.script_name(finding)}" if finding.script else "",
        }
        for finding in report.findings
    ]


def reports_from(rows: Iterable[Mapping[str, Any]]) -> list[Report]:
    """The stored reports, without the scripts' text."""
    names = [field.name for field in fields(Finding) if field.name != "script"]
    findings: dict[str, list[Finding]] = {}
    for row in rows:
        values = {name: row[name] for name in names}
        values["verdict"] = Verdict(values["verdict"])
        findings.setdefault(row["layer"], []).append(Finding(**values))
    return [Report(layer, tuple(own)) for layer, own in findings.items()]
