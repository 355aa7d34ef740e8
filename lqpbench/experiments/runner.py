"""Running trials in a child process, so that a layer's crash or appetite costs only its row."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple, Self

from lqpbench.adapters.registry import get_adapter
from lqpbench.bench.stored.results import Row
from lqpbench.experiments.plan import OWN_LAYER, Trial
from lqpbench.experiments.portfolios.backtest import earn, equal_weights
from lqpbench.experiments.portfolios.market import Market
from lqpbench.experiments.rows import BaselineRow, TrialRow
from lqpbench.processes.child import Child, ChildFailure

_SECONDS_A_CALL = 5.0
# Imports and compilation do not count against the time that a step may take.
_SECONDS_TO_LOAD = 300.0


class Baselines(NamedTuple):
    """The unit of work for equal weight and OLS. `trial` is any trial of the run."""

    trial: Trial


class Runner:
    """The `work` of a sweep: it turns a `Trial` or `Baselines` into rows.

    `progress` hears from a trial every few seconds.
    """

    def __init__(
        self,
        market: Market | None,
        *,
        threads: int,
        timeout: float,
        memory_limit: int | None,
        progress: Callable[[str], None],
    ) -> None:
        self._market, self._threads, self._timeout = market, threads, timeout
        self._memory_limit, self._progress = memory_limit, progress

    def __enter__(self) -> Self:
        self._child = Child(
            _Session, self._market, threads=self._threads, memory_limit=self._memory_limit
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._child.close()
        del self._child

    def __call__(self, unit: Trial | Baselines) -> list[Row]:
        if isinstance(unit, Baselines):
            return [asdict(row) for row in self._baselines(unit.trial)]
        row = TrialRow(layer=unit.layer, n=unit.n, seed=unit.seed, steps=unit.steps, tol=unit.tol)
        try:
            self._train(unit, row)
        except ChildFailure as failure:
            row.status, row.reason = failure.status, f"{_stage(row)}: {failure.reason}"
        return [asdict(row)]

    def _baselines(self, trial: Trial) -> list[BaselineRow]:
        market = self._market
        assert market is not None
        weeks = market.weeks[market.training - 1 :]
        equal = BaselineRow(layer="equal_weight", weeks=weeks)
        equal.returns = earn(market, equal_weights(market)).tolist()
        ols = BaselineRow(layer="ols", weeks=weeks)
        try:
            # Training starts from the OLS fit, so OLS is the model before its first step.
            self._call("start", replace(trial, layer=OWN_LAYER, tol=None))
            vars(ols).update(self._call("test"))
        except ChildFailure as failure:
            ols.status, ols.reason = failure.status, failure.reason
        return [equal, ols]

    def _train(self, trial: Trial, row: TrialRow) -> None:
        adapter = get_adapter(trial.layer)
        if adapter.version() is None:
            row.status, row.reason = "skipped", f"not installed; run `{adapter.install_hint()}`"
            return
        if refusal := self._call("start", trial):
            row.status, row.reason = "unsupported", refusal
            return
        while left := trial.steps - len(row.losses):
            for step in self._call("advance", left):
                row.add_step(*step)
            self._report(row)
        if trial.layer != OWN_LAYER:
            vars(row).update(self._call("first_step_gaps"))
        if self._market is not None:
            batches = (len(self._market.weeks) - self._market.training) // trial.batch + 1
            vars(row).update(self._call("test", passes=batches))

    def _call(self, method: str, *arguments: Any, passes: int = 1) -> Any:
        allowance = _SECONDS_A_CALL if method == "advance" else _SECONDS_TO_LOAD
        return self._child.call(method, *arguments, timeout=passes * self._timeout + allowance)

    def _report(self, row: TrialRow) -> None:
        done = len(row.losses)
        if done < row.steps:
            left = sum(row.step_seconds) / done * (row.steps - done)
            hint = f"; --limit {row.layer}=1x5 would shorten it" if left > 120 else ""
            self._progress(
                f"  step {done} of {row.steps}, loss {row.losses[-1]:.4g}, {left:.0f} s left{hint}"
            )


def _stage(row: TrialRow) -> str:
    done = len(row.losses)
    return f"at step {done + 1}" if done < row.steps else "after training"


class _Session:
    """The child's side. Only it loads torch."""

    def __init__(self, market: Market | None) -> None:
        self._market = market
        self._warm: set[tuple[str, int]] = set()

    def start(self, trial: Trial) -> str | None:
        """Set the trial up; the reason why the layer cannot run it, if there is one."""
        from lqpbench.experiments.training import Training

        self._training = Training(trial, self._market)
        refusal = self._training.refusal()
        if refusal is None and (trial.layer, trial.n) not in self._warm:
            self._training.warm_up()
            self._warm.add((trial.layer, trial.n))
        return refusal

    def advance(self, most: int) -> list[tuple[float, ...]]:
        deadline = time.monotonic() + _SECONDS_A_CALL
        steps = [tuple(self._training.step())]
        while len(steps) < most and time.monotonic() < deadline:
            steps.append(tuple(self._training.step()))
        return steps

    def first_step_gaps(self) -> dict[str, float]:
        return self._training.first_step_gaps()

    def test(self) -> dict[str, Any]:
        assert self._market is not None
        return {
            "returns": earn(self._market, self._training.test_weights()).tolist(),
            "weeks_without_forecast": self._training.count_test_weeks_without_forecast(),
        }
