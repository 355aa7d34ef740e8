"""`check_layer`, and its forms for a test suite and for a reproduction script."""

import tempfile
from collections.abc import Iterable, Mapping
from contextlib import closing
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from lqpbench.adapters.protocol import Adapter, Capabilities, Layer
from lqpbench.adapters.registry import BUILTIN_NAMES, get_adapter
from lqpbench.adapters.user import read_capabilities
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP
from lqpbench.verify.cases import Case
from lqpbench.verify.checks.answers import answers, single_gradients
from lqpbench.verify.checks.consistency import independence, linearity, repeatability
from lqpbench.verify.checks.differences import differences
from lqpbench.verify.checks.infeasible import infeasible
from lqpbench.verify.checks.outcome import Outcome, examine
from lqpbench.verify.explaining.refusals import explain_exceptions
from lqpbench.verify.explaining.script import Origin, address_of
from lqpbench.verify.explaining.summary import Summariser
from lqpbench.verify.findings import CHECKS, Finding, Report, Verdict
from lqpbench.verify.plans.own import OwnProblems, Problems, in_form_for, name_problems, run_own
from lqpbench.verify.plans.planted import Planner
from lqpbench.verify.plans.records import run_planted
from lqpbench.verify.running.runner import LayerRunner

# Between what a solver that stops near 1e-6 reaches, and an error of 0.1%.
DEFAULT_ACCURACY = 2e-4
DEFAULT_TIMEOUT = 60.0
# The bundled iterative layers run this tight, so that a failure is not their tolerance's.
_TIGHT = 1e-10
_LONGEST_TIMEOUT = 1e6
# Saved scripts hold these functions' names, so the names must not change.
_EXAMINATIONS = {
    each.__name__: each
    for each in (
        answers,
        single_gradients,
        differences,
        linearity,
        independence,
        repeatability,
        infeasible,
    )
}


def check_layer(
    layer: str | Layer | Adapter,
    *,
    problems: Problems | OwnProblems | None = None,
    capabilities: Capabilities | Mapping[str, Any] | None = None,
    accuracy: float | None = None,
    tol: float | None = None,
    seed: int = 0,
    timeout: float = DEFAULT_TIMEOUT,
    isolate: bool = True,
    skip: str | Iterable[str] = (),
) -> Report:
    """Check a layer's solutions and gradients. The report's `passed` is the answer.

    Args:
        layer: called as `layer(Q=, p=, G=, h=, A=, b=, lb=, ub=)`, with None for an absent block,
            and returning z; or a registered name; or "module:callable".
        problems: your own QPs, in place of the planted ones: `QP`s, dicts of inputs, or files.
        capabilities: what the layer supports, in place of its own `capabilities` attribute.
            It cannot add an input that the attribute or the signature leaves out.
        accuracy: the relative error allowed in float64. The default is the layer's declared
            accuracy, or else 2e-4.
        tol: the solver tolerance, for a layer that takes one.
        seed: chooses the planted problems and the cotangents.
        timeout: the seconds after which one call counts as a hang. A first call, which may
            compile, gets ten times that, and at most three minutes more.
        isolate: run the layer in another process, so that a crash or a hang is a finding. Pass
            False to use a debugger, or to see the layer's side effects.
        skip: checks to leave out, such as "infeasible". The report says that they were skipped.
    """
    check_settings(accuracy=accuracy, tol=tol, seed=seed, timeout=timeout)
    skip = skipped_checks(skip)
    adapter = installed_adapter(layer)
    offers = _offers(adapter, capabilities)
    own = None if problems is None else name_problems(problems)
    bundled = isinstance(layer, str) and layer in BUILTIN_NAMES
    tol = tol or (_TIGHT if bundled and layer != "lqp" else None)
    accuracy = accuracy or offers.accuracy or DEFAULT_ACCURACY
    stated = None if capabilities is None else offers
    with closing(LayerRunner(adapter, offers, tol, timeout, isolate)) as runner:
        if own is None:
            records = run_planted(
                runner, Planner(offers, accuracy, np.random.default_rng(seed)), skip
            )
        else:
            records = run_own(runner, own, accuracy, seed, skip)
        records = explain_exceptions(records, declared=adapter.declared or stated is not None)
        origin = Origin(address_of(layer), stated, tol, timeout)
        hint = getattr(adapter, "naming_hint", "")
        summary = Summariser(
            runner, origin, records, planted=own is None, skip=skip, naming_hint=hint
        )
        unreadable = (
            Finding(check="runs", input=name, verdict=Verdict.INCONCLUSIVE, message=reason)
            for name, reason in (own.unreadable if own else {}).items()
        )
        return Report(adapter.name, (*summary.findings(), *unreadable))


def assert_layer_correct(
    layer: str | Layer | Adapter, *, out: str | Path | None = None, **settings: Any
) -> Report:
    """Raise `AssertionError`, with the findings, unless `check_layer(layer, **settings)` passes.

    The scripts that reproduce its failures go to `out`, or else to a new temporary folder.
    """
    __tracebackhide__ = True  # pytest then points at the caller's line
    report = check_layer(layer, **settings)
    if report.passed:
        return report
    message = str(report)
    if report.failures:
        scripts = report.save_scripts(out or tempfile.mkdtemp(prefix="lqpbench-verify-"))
        message += f"\n  Reproduce it with: python {scripts[0]}"
    raise AssertionError(message)


def reproduce(
    layer: str | Layer | Adapter,
    qp: QP,
    cotangent: Tensor,
    *,
    examination: str,
    check: str,
    input: str,
    tolerance: float,
    tol: float | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    capabilities: Capabilities | Mapping[str, Any] | None = None,
    gradients: Iterable[str] = QP._fields,
) -> Finding:
    """Repeat one check on one problem. The saved scripts call this."""
    if examination not in _EXAMINATIONS:
        raise InputError(f"examination is {examination!r}; choose from {', '.join(_EXAMINATIONS)}.")
    if check not in CHECKS:
        raise InputError(f"check is {check!r}; choose from {', '.join(CHECKS)}.")
    adapter = installed_adapter(layer)
    offers = _offers(adapter, capabilities)
    case = Case("", in_form_for(offers, qp), cotangent, tolerance, tuple(gradients))
    with closing(LayerRunner(adapter, offers, tol, timeout, isolate=True)) as runner:
        outcomes = examine(_EXAMINATIONS[examination], runner, case)
    own = [each for each in outcomes if each.key == (check, input) or each.fault]
    if check == "runs" and not own:
        own = [Outcome(check, input, Verdict.PASS)]
    nothing = Outcome(check, input, Verdict.INCONCLUSIVE, "the check did not apply")
    order = [Verdict.FAIL, Verdict.PASS, Verdict.INCONCLUSIVE, Verdict.UNSUPPORTED]
    outcome = min(own, key=lambda each: order.index(each.verdict), default=nothing)
    passed = outcome.verdict == Verdict.PASS
    return Finding(
        check=outcome.check,
        input=outcome.input,
        verdict=outcome.verdict,
        message="it no longer fails" if passed else outcome.message,
        diagnosis="" if passed else outcome.diagnose(),
        error=outcome.error,
        tolerance=outcome.tolerance,
    )


def check_settings(*, accuracy: Any, tol: Any, seed: Any, timeout: Any) -> None:
    """Raise `InputError` for a setting that `check_layer` cannot use."""
    for name, value in (("accuracy", accuracy), ("tol", tol)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1):
            raise InputError(f"{name} is {value!r}; give a number between 0 and 1, such as 1e-6.")
    if not isinstance(timeout, Real) or not 0 < float(timeout) <= _LONGEST_TIMEOUT:
        raise InputError(f"timeout is {timeout!r}; give seconds, from above 0 to 1e6.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed is {seed!r}; give a whole number, 0 or more.")


def skipped_checks(skip: str | Iterable[str]) -> tuple[str, ...]:
    """The names, of which each item may hold several with commas between."""
    items = skip if isinstance(skip, Iterable) and not isinstance(skip, str) else [skip]
    names = [name.strip() for item in items for name in str(item).split(",")]
    optional = [check for check in CHECKS if check != "runs"]
    for name in names:
        if name not in optional:
            raise InputError(f"cannot skip {name!r}; choose from {', '.join(optional)}.")
    return tuple(check for check in optional if check in names)


def installed_adapter(layer: str | Layer | Adapter) -> Adapter:
    adapter = get_adapter(layer)
    if adapter.version() is None:
        raise InputError(f"{adapter.name} is not installed; run `{adapter.install_hint()}`.")
    return adapter


def _offers(adapter: Adapter, capabilities: Any) -> Capabilities:
    if capabilities is None:
        return adapter.capabilities
    return read_capabilities(adapter.name, capabilities, adapter.capabilities.inputs)
