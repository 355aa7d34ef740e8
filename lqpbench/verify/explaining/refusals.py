"""Telling what a layer turns down on purpose from what makes it raise by accident."""

from dataclasses import replace

from lqpbench.qp.matrices import values_of
from lqpbench.qp.problem import QP
from lqpbench.verify.checks.outcome import Outcome
from lqpbench.verify.findings import Verdict
from lqpbench.verify.plans.planted import BLOCKS
from lqpbench.verify.plans.records import Record, answered_cases

_UNBATCHED = "no batch dimension"
_DECLARATIONS = {
    **{f"{block} given": "inputs=..." for block in BLOCKS},
    "float32": 'dtypes=("float64",)',
    "float64": 'dtypes=("float32",)',
    "infinite bounds": "infinite_bounds=False",
    "a shared input": "shared_inputs=False",
    **{f"{name} shared": "shared_inputs=False" for name in QP._fields},
}


def explain_exceptions(records: list[Record], declared: bool) -> list[Record]:
    """Find the trait, if any, that always makes the layer raise.

    The trait is unsupported if the layer turns it down on purpose and never claimed it. Any other
    exception stays a failure.
    """
    answered = answered_cases(records)
    harmless = {trait for case in answered for trait in _traits(case.qp)}
    return [
        replace(each, outcome=_explain(each, harmless, declared))
        if answered and each.outcome.fault in ("raised", "refused")
        else each
        for each in records
    ]


def _explain(record: Record, harmless: set[str], declared: bool) -> Outcome:
    outcome = record.outcome
    suspects = [trait for trait in _traits(record.case.qp) if trait not in harmless]
    if not suspects:
        return outcome
    trait = suspects[0]
    claimed = declared and trait in _DECLARATIONS
    if trait == _UNBATCHED or (outcome.fault == "refused" and not claimed):
        message = f"with {trait}, {outcome.message}"
        return replace(outcome, verdict=Verdict.UNSUPPORTED, message=message)
    remedy = "raise NotImplementedError"
    if trait in _DECLARATIONS:
        remedy = f"declare Capabilities({_DECLARATIONS[trait]})"
    diagnosis = f"It always raises with {trait}. If that is meant, {remedy}."
    return replace(outcome, diagnose=lambda: diagnosis)


def _traits(qp: QP) -> list[str]:
    inputs = qp.present()
    traits = {
        _UNBATCHED: not qp.batch_shape,
        **{f"{block} given": block in inputs for block in BLOCKS},
        **{f"{block} absent": block not in inputs for block in BLOCKS},
        str(qp.Q.dtype).removeprefix("torch."): True,
        "infinite bounds": any(values_of(x).isinf().any() for x in inputs.values()),
        "a shared input": bool(qp.shared()),
        **{f"{name} shared": True for name in qp.shared()},
    }
    return [trait for trait, holds in traits.items() if holds]
