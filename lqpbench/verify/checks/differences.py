"""The layer's backward pass against its own forward pass."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lqpbench.verify.cases import Case
from lqpbench.verify.checks.answers import NOT_UNIQUE, delicate
from lqpbench.verify.checks.outcome import Outcome, differentiated, gradients_of, judge, observe
from lqpbench.verify.findings import Verdict
from lqpbench.verify.oracles.differences import Entry, choose_steps, displace
from lqpbench.verify.oracles.forms import each_changed
from lqpbench.verify.running.runner import LayerFault, LayerRunner

_CHECK = "finite-differences"
# Up to this many variables every entry is tried. Past it, each entry costs too many exact solves.
_EXHAUSTIVE = 8
_SAMPLE_BUDGET = 200
_TOO_NOISY = 10
_SKEW_STEP = 1e-2
_SKEW_TOLERANCE = 0.1


def differences(runner: LayerRunner, case: Case) -> Iterator[Outcome]:
    """Entry by entry, on the member that is farthest from a change of active set."""
    if not case.firm.any():
        for name in differentiated(runner, case):
            yield Outcome(_CHECK, name, Verdict.INCONCLUSIVE, NOT_UNIQUE)
        return
    single = case.firmest
    batched = replace(
        single, qp=each_changed(single.qp, lambda x: x[None]), cotangent=single.cotangent[None]
    )
    seen = observe(runner, batched)
    excused = bool(delicate(batched, seen.z))
    for name, gradient in gradients_of(seen, batched).items():
        if case.is_sparse(name):
            yield Outcome(
                _CHECK, name, Verdict.INCONCLUSIVE, "a sparse input's entries are not moved"
            )
            continue
        outcome = _compare(runner, single, name, gradient[0])
        if excused and outcome.verdict == Verdict.FAIL:
            outcome = Outcome(_CHECK, name, Verdict.INCONCLUSIVE, "the problem is too near a kink")
        yield outcome
    raw = None if case.is_sparse("Q") else seen.gradients.get("Q")
    if raw is not None and raw.isfinite().all():
        yield _symmetry(runner, single, raw[0])


def _compare(runner: LayerRunner, case: Case, name: str, gradient: Tensor) -> Outcome:
    entries = _entries(case, name)
    if not entries:
        return Outcome(_CHECK, name, Verdict.INCONCLUSIVE, f"{name} has no finite entry to move")
    # The oracle's lower floor: on one problem, a small gradient is all the evidence there is.
    floor = case.exact.gradient_floors(case.cotangent)[name]
    size = max(case.gradients[name].abs().max().item(), floor.item()) or 1.0
    if name not in case.stencils:
        precision = case.tolerance * size / 2
        case.stencils[name] = choose_steps(case.exact, case.cotangent, name, entries, precision)
    stencil = case.stencils[name]
    try:
        slope, uncertainty = stencil.differentiate(runner.solve, noise_limit=case.tolerance)
    except LayerFault as fault:
        if not fault.is_exception:
            raise
        # A step can make a singular Q indefinite, which a layer may well turn down.
        return Outcome(_CHECK, name, Verdict.INCONCLUSIVE, f"on a moved problem, {fault}")
    claimed = torch.stack([gradient[entry] for entry in entries])
    error = ((claimed - slope).abs() / size).nan_to_num(torch.inf, torch.inf)
    allowed = case.tolerance + uncertainty / size
    usable = (error > allowed) | (allowed <= _TOO_NOISY * case.tolerance)
    if not usable.any():
        why = "a kink is too near" if stencil.step.isnan().all() else "z is too noisy"
        return Outcome(_CHECK, name, Verdict.INCONCLUSIVE, f"{why} to take differences")
    at = int((error / allowed).where(usable, -1).argmax())
    message = (
        f"the gradient of {name}{list(entries[at])} is {claimed[at]:.7g}, but the layer's own "
        f"forward pass has slope {slope[at]:.7g} (within {uncertainty[at]:.1g})"
    )
    return judge(_CHECK, name, error[at].item(), allowed[at].item(), message)


def _entries(case: Case, name: str) -> list[Entry]:
    """Every finite entry or, on a large problem, the steepest one and a seeded sample."""
    movable = getattr(case.qp, name).isfinite()
    indices = (movable.triu() if name == "Q" else movable).nonzero()
    count = _SAMPLE_BUDGET if case.qp.n <= _EXHAUSTIVE else min(_SAMPLE_BUDGET // case.qp.n, 8)
    if len(indices) > count + 1:
        steepest = int(case.gradients[name][indices.unbind(-1)].abs().argmax())
        indices = indices[[steepest, *np.random.default_rng(0).choice(len(indices), count, False)]]
    return [tuple(index) for index in indices.tolist()]


def _symmetry(runner: LayerRunner, case: Case, gradient: Tensor) -> Outcome:
    """A skew part is right only if the forward pass responds to it, as `linalg.solve` does."""
    skew = (gradient - gradient.mT) / 2
    size = max(gradient.abs().max(), case.floors["Q"])
    if (share := float(skew.abs().max() / size)) <= case.tolerance:
        return judge("symmetry", "Q", share, case.tolerance, "")
    move = skew / skew.abs().max() * _SKEW_STEP * torch.linalg.eigvalsh(case.qp.Q).median()
    try:
        up, down = runner.solve(displace(case.qp, "Q", torch.stack((move, -move))))
    except LayerFault as fault:
        if not fault.is_exception:
            raise
        return Outcome("symmetry", "Q", Verdict.UNSUPPORTED, "it takes only a symmetric Q")
    claimed, slope = (skew * move).sum(), (up - down) @ case.cotangent / 2
    if (claimed - slope).abs() <= _SKEW_TOLERANCE * claimed:
        return Outcome("symmetry", "Q", Verdict.PASS)
    message = f"{share:.1%} of Q's gradient is a skew part that the forward pass does not have"
    diagnosis = "Return (g + g.mT) / 2 as the gradient of Q."
    return Outcome("symmetry", "Q", Verdict.FAIL, message, lambda: diagnosis, share, case.tolerance)
