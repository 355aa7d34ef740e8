"""Verification reports as JUnit XML: a suite for each layer, and a test for each finding."""

import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from lqpbench.verify.findings import Report, Verdict

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def render_junit(reports: Iterable[Report]) -> str:
    root = Element("testsuites", name="lqpbench verify")
    root.extend([_suite(report) for report in reports])
    _count(root)
    indent(root)
    text = _NOT_XML.sub("?", tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n'


def _suite(report: Report) -> Element:
    suite = Element("testsuite", name=report.layer)
    for finding in report.findings:
        case = SubElement(suite, "testcase", classname=report.layer, name=finding.title)
        if finding.verdict == Verdict.FAIL:
            failure = SubElement(case, "failure", message=finding.message)
            failure.text = f"{finding}\n\n{finding.example}"
        elif finding.verdict != Verdict.PASS:
            SubElement(case, "skipped", message=f"{finding.verdict}: {finding.message}")
    # Skipped tests alone would show green.
    if report.verdict == Verdict.INCONCLUSIVE:
        case = SubElement(suite, "testcase", classname=report.layer, name="something was checked")
        SubElement(case, "failure", message=report.headline())
    _count(suite)
    return suite


def _count(element: Element) -> None:
    tags = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}
    for attribute, tag in tags.items():
        element.set(attribute, str(len(list(element.iter(tag)))))
