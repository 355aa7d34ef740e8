"""What a verification concludes: one finding for each check and input."""

import re
import textwrap
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from lqpbench.qp.errors import InputError

CHECKS = {
    "runs": "It returns a tensor of the right shape, and does not raise, crash or hang.",
    "feasibility": "z meets the constraints.",
    "optimality": "z is the minimiser.",
    "gradient": "Each entry of the gradient matches the dense KKT derivative.",
    "finite-differences": "Each entry matches central differences of the layer's own forward pass.",
    "shared": "The gradient of an input with no batch dimension is the sum over the batch.",
    "symmetry": "Q's gradient is symmetric, unless the forward pass tells Q[i, j] from Q[j, i].",
    "linearity": "Backward is linear, for cotangents from 1e-9 to 1e9.",
    "independence": "A member's solution and gradients do not depend on the rest of its batch.",
    "dtype": "z has the dtype of the inputs.",
    "inputs-unchanged": "Neither pass writes to its inputs.",
    "repeatability": "The same call gives the same result, whatever other calls come between.",
    "infeasible": "An infeasible member is reported or masked, and spoils no other in silence.",
}


class Verdict(StrEnum):
    """Compares equal to its lower-case name."""

    PASS = "pass"
    FAIL = "fail"
    UNSUPPORTED = "unsupported"
    INCONCLUSIVE = "inconclusive"
    SKIPPED = "skipped"


NOT_JUDGED = (Verdict.SKIPPED, Verdict.INCONCLUSIVE, Verdict.UNSUPPORTED)
WRONG_Z = "z is wrong too: mend the forward pass first."
_PARTICULARS = re.compile(r"gradient of \w+|\d[\d.e+-]*")


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The verdict of one check on one input, over all the problems tried.

    Attributes:
        input: "" for a check of the whole layer.
        message: what was seen.
        diagnosis: the likely cause of a failure, where it follows a pattern.
        error, tolerance: of the failure shown, or else of the comparison closest to failing.
        compared, failed, undecided: how many comparisons were decided, failed and left open.
        example: a failure's smallest problem, with what the layer does on it.
        script: the text of a program that repeats the failure.
    """

    check: str
    input: str
    verdict: Verdict
    message: str
    diagnosis: str = ""
    error: float | None = None
    tolerance: float | None = None
    compared: int = 0
    failed: int = 0
    undecided: int = 0
    example: str = ""
    script: str = field(default="", repr=False)

    @property
    def title(self) -> str:
        return f"{self.check} ({self.input})" if self.input else self.check

    def __str__(self) -> str:
        return f"{self.title}: {self.message}" + (f"\n{self.diagnosis}" if self.diagnosis else "")


@dataclass(frozen=True, repr=False)
class Report:
    """One layer's findings. It is true if the layer passed, and prints as a summary."""

    layer: str
    findings: tuple[Finding, ...]

    @property
    def verdict(self) -> Verdict:
        """A pass needs no failure, and both a solution and a gradient that were shown right."""
        if self.failures:
            return Verdict.FAIL
        shown = {each.check for each in self.findings if each.verdict == Verdict.PASS}
        enough = "optimality" in shown and shown & {"gradient", "shared"}
        return Verdict.PASS if enough else Verdict.INCONCLUSIVE

    @property
    def passed(self) -> bool:
        return self.verdict == Verdict.PASS

    @property
    def failures(self) -> list[Finding]:
        return [each for each in self.findings if each.verdict == Verdict.FAIL]

    def finding(self, check: str, input: str = "") -> Finding:
        """The finding of one check, as in `report.finding("gradient", "Q")`."""
        for each in self.findings:
            if (each.check, each.input) == (check, input):
                return each
        known = ", ".join(each.title for each in self.findings)
        raise InputError(f"there is no finding ({check!r}, {input!r}); choose from {known}.")

    def script_name(self, finding: Finding) -> str:
        """A file name that is safe, and differs for each layer and finding."""
        stem = re.sub(r"[^A-Za-z0-9-]+", "_", self.layer)[-40:].strip("_")
        if stem != self.layer:
            stem += f"_{zlib.crc32(self.layer.encode(errors='replace')):08x}"
        return "_".join(filter(None, (stem, finding.check, finding.input))) + ".py"

    def save_scripts(self, folder: str | Path) -> list[Path]:
        """Write each failure's reproduction script into `folder`, and return the paths."""
        failures = [each for group in by_cause(self.failures) for each in group]
        scripts = {Path(folder, self.script_name(each)): each.script for each in failures}
        try:
            for path, text in scripts.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"cannot write to {folder}: {error.strerror}; choose another."
            ) from None
        return list(scripts)

    def headline(self) -> str:
        counts = Counter(each.verdict for each in self.findings)
        tally = ", ".join(f"{counts[verdict]} {verdict}" for verdict in Verdict if counts[verdict])
        unproven = self.verdict == Verdict.INCONCLUSIVE
        why = ": no solution with its gradient could be checked" if unproven else ""
        return f"{self.layer}: {self.verdict.upper()} ({tally}){why}"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Report {self.headline()}>"

    def __str__(self) -> str:
        lines = [self.headline()]
        for first, *rest in by_cause(self.failures):
            also = f"\nFailing with it: {titles(rest)}" if rest else ""
            lines.append(f"  FAIL {first}{also}".replace("\n", "\n       "))
        for verdict in NOT_JUDGED:
            chosen = (each for each in self.findings if each.verdict == verdict)
            lines += [f"  {verdict} {what}: {why}" for why, what in by_message(chosen).items()]
        if self.failures:
            first = by_cause(self.failures)[0][0]
            lines += [f"  Smallest failing problem for {first.title}:"]
            lines += [textwrap.indent(first.example, "    ")]
        return "\n".join(lines)


def by_cause(failures: Iterable[Finding]) -> list[list[Finding]]:
    """The failures in groups that seem to have one cause. The first of each shows it best."""
    groups: dict[str, list[Finding]] = {}
    causes: dict[tuple[str, str], str] = {}
    for each in sorted(failures, key=lambda each: each.check != "optimality"):
        cause = _PARTICULARS.sub("", each.diagnosis.partition(" so look at")[0]) or each.check
        if each.check == "feasibility" or each.diagnosis == WRONG_Z:
            cause = causes.get(("optimality", ""), cause)
        elif each.check in ("finite-differences", "shared"):
            cause = causes.get(("gradient", each.input), cause)
        causes[each.check, each.input] = cause
        groups.setdefault(cause, []).append(each)
    return list(groups.values())


def by_message(findings: Iterable[Finding]) -> dict[str, str]:
    """Each distinct message, with the `titles` of the findings that gave it."""
    groups: dict[str, list[Finding]] = {}
    for each in findings:
        groups.setdefault(each.message, []).append(each)
    return {message: titles(group) for message, group in groups.items()}


def titles(findings: Iterable[Finding]) -> str:
    """As in "gradient (G, h), dtype"."""
    checks: dict[str, list[str]] = {}
    for each in findings:
        checks.setdefault(each.check, []).append(each.input)
    return ", ".join(
        f"{check} ({', '.join(inputs)})" if any(inputs) else check
        for check, inputs in checks.items()
    )
