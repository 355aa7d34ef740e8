"""A failure's likely cause, in the light of every problem that was tried."""

from statistics import median

from lqpbench.verify.checks.diagnosis import LOOSE_ADVICE
from lqpbench.verify.plans.records import Record

_ONE_FAMILY = (
    "If the layer solves only one family of problems, such as a projection, check it on problems "
    "of that family: --problems FILE, or problems=[...]."
)
_HANG = "If it is only slow, raise --timeout."
_GROSS = 0.05
# A loose solver errs a little everywhere. One that is this much better elsewhere is not loose.
_SHARPER = 100
_MOST_NAMED = 3


def weigh(failed: list[Record], passed: list[Record], planted: bool) -> str:
    """The diagnosis of one check on one input, from its failures and passes."""
    first = failed[0].outcome
    diagnosis = first.diagnose()
    if first.fault == "timeout":
        return _HANG
    wrong = dict.fromkeys(each.case for each in failed)
    right = {each.case for each in passed} - wrong.keys()
    if planted and len(wrong) > len(right):
        gross = median(each.outcome.error or 0.0 for each in failed) > _GROSS
        if (first.check == "optimality" and gross) or (first.fault == "raised" and not diagnosis):
            return f"{diagnosis} {_ONE_FAMILY}".strip()
    errors = [each.outcome.error for each in passed if each.outcome.error is not None]
    if diagnosis and LOOSE_ADVICE not in diagnosis:
        return diagnosis
    if errors and len(right) > len(wrong) and _SHARPER * median(errors) < (first.tolerance or 0):
        labels = list(dict.fromkeys(case.label for case in wrong))
        named = "; ".join(labels[:_MOST_NAMED]) + "; ..." * (len(labels) > _MOST_NAMED)
        return (
            f"It is right on {len(right)} of {len(right) + len(wrong)} problems, far within the "
            f"tolerance, so look at what sets the rest apart: {named}."
        )
    return diagnosis
