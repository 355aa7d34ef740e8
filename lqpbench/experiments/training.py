"""Training one model through one layer, with the layer's two passes timed apart."""

import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lqpbench.adapters.protocol import Layer
from lqpbench.adapters.registry import get_adapter
from lqpbench.experiments.learn_p import LearnP
from lqpbench.experiments.plan import EXPERIMENTS, OWN_LAYER, TEST_TOL, Trial
from lqpbench.experiments.portfolios.backtest import hold
from lqpbench.experiments.portfolios.market import Market
from lqpbench.experiments.portfolios.max_sharpe import MaxSharpe
from lqpbench.experiments.portfolios.min_variance import MinVariance
from lqpbench.experiments.task import Task
from lqpbench.qp.errors import SolveError
from lqpbench.qp.problem import QP, RANKS

_WARM_UP_BATCH = 2
_MOMENTUM = 0.9
_NEGLIGIBLE_GRADIENT = 1e-8


class Step(NamedTuple):
    """`seconds` is the whole step: the model, the layer, the loss and the update."""

    loss: float
    forward_seconds: float
    backward_seconds: float
    seconds: float


class _Pass(NamedTuple):
    z: Tensor
    gradient: Tensor
    loss: float
    forward_seconds: float
    backward_seconds: float


class Training:
    """One trial, a step at a time."""

    def __init__(self, trial: Trial, market: Market | None) -> None:
        self._trial, self._market = trial, market
        self._adapter = get_adapter(trial.layer)
        self._learned = EXPERIMENTS[trial.experiment].learned
        data_rng, self._batch_rng = np.random.default_rng(trial.seed).spawn(2)
        self.task = _make_task(trial, market, data_rng)
        self._velocity = torch.zeros_like(self.task.theta)
        self._layer: Layer | None = None
        self._first: tuple[Tensor, Tensor, _Pass] | None = None

    def refusal(self) -> str | None:
        """Why the layer cannot run this experiment, if it cannot."""
        capabilities = self._adapter.capabilities
        if self._learned not in capabilities.gradients:
            return f"does not differentiate {self._learned}"
        return capabilities.refusal(self._problem(self.task.samples[:_WARM_UP_BATCH]))

    def warm_up(self) -> None:
        """Pay for imports and compilation on a small batch, outside the timed steps."""
        samples = self.task.samples[:_WARM_UP_BATCH]
        self._differentiate(self._build(samples, self._trial.tol), samples)

    def step(self) -> Step:
        count, batch = len(self.task.samples), self._trial.batch
        samples = self.task.samples[self._batch_rng.choice(count, batch, replace=batch > count)]
        if self._layer is None:
            self._layer = self._build(samples, self._trial.tol)
        start = time.perf_counter()
        done = self._differentiate(self._layer, samples)
        if self._first is None:
            self._first = samples, self.task.theta.detach().clone(), done
        self._descend(done.gradient)
        seconds = time.perf_counter() - start
        return Step(done.loss, done.forward_seconds, done.backward_seconds, seconds)

    def first_step_gaps(self) -> dict[str, float]:
        """How far the first step's z and gradient were from those of `lqp` on the same inputs."""
        assert self._first is not None
        samples, start, theirs = self._first
        trained, self.task.theta = self.task.theta, start.requires_grad_()
        try:
            layer = get_adapter(OWN_LAYER).build(self._problem(samples), None)
            ours = self._differentiate(layer, samples)
        finally:
            self.task.theta = trained
        return {
            "solution_gap": float((theirs.z - ours.z).norm() / ours.z.norm()),
            "gradient_gap": float((theirs.gradient - ours.gradient).norm() / ours.gradient.norm()),
        }

    @torch.no_grad()
    def test_weights(self) -> np.ndarray:
        """(test weeks, n) the portfolios that the model forms as it stands."""
        assert self._market is not None
        tol = self._trial.tol and min(self._trial.tol, TEST_TOL)
        layers: dict[int, Layer] = {}
        decisions = []
        for weeks in self._test_weeks().split(self._trial.batch):
            if len(weeks) not in layers:
                layers[len(weeks)] = self._build(weeks, tol)
            qp = self._problem(weeks)
            decisions.append(_checked(layers[len(weeks)](**qp._asdict()), qp))
        return hold(self._market, torch.cat(decisions).numpy())

    def count_test_weeks_without_forecast(self) -> int | None:
        """For max-Sharpe, the test weeks in which it fell back on minimum variance."""
        if not isinstance(self.task, MaxSharpe):
            return None
        return self.task.count_without_positive_forecast(self._test_weeks())

    def _test_weeks(self) -> Tensor:
        assert self._market is not None
        return torch.arange(self._market.training, len(self._market.weeks))

    @torch.no_grad()
    def _descend(self, gradient: Tensor) -> None:
        """Momentum on the gradient scaled, as a whole, to a root mean square of 1.

        Adam scales each entry apart. Where an asset is held by no member the true entry is zero,
        and Adam would turn a layer's tiny error there into a full step.
        """
        self.task.theta.grad = gradient
        size = gradient.square().mean().sqrt() + _NEGLIGIBLE_GRADIENT
        self._velocity.lerp_(gradient / size, 1 - _MOMENTUM)
        self.task.theta.sub_(self._velocity, alpha=self._trial.learning_rate)

    def _build(self, samples: Tensor, tol: float | None) -> Layer:
        with torch.no_grad():
            example = self._problem(samples)
        return self._adapter.build(example, tol)

    def _problem(self, samples: Tensor) -> QP:
        qp = self.task.problem(samples)
        if self._adapter.capabilities.shared_inputs:
            return qp
        inputs = qp.present().items()
        return QP(**{k: t.expand(len(samples), *t.shape[-RANKS[k] :]) for k, t in inputs})

    def _differentiate(self, layer: Layer, samples: Tensor) -> _Pass:
        """The chain rule in three parts, so that the backward time is the layer's alone."""
        qp = self._problem(samples)
        learned = getattr(qp, self._learned)
        start = time.perf_counter()
        z = layer(**qp._asdict())
        forward_seconds = time.perf_counter() - start
        loss = self.task.loss(_checked(z, qp), samples)
        (cotangent,) = torch.autograd.grad(loss, z)
        start = time.perf_counter()
        (upstream,) = torch.autograd.grad(z, learned, cotangent)
        backward_seconds = time.perf_counter() - start
        (gradient,) = torch.autograd.grad(learned, self.task.theta, upstream)
        if not gradient.isfinite().all():
            raise SolveError(f"the layer's gradient for {self._learned} is not finite")
        return _Pass(z.detach(), gradient, loss.item(), forward_seconds, backward_seconds)


def _make_task(trial: Trial, market: Market | None, rng: np.random.Generator) -> Task:
    if market is None:
        return LearnP(trial.n, rng)
    return MaxSharpe(market) if trial.experiment == "max-sharpe" else MinVariance(market)


def _checked(z: Tensor, qp: QP) -> Tensor:
    if not isinstance(z, Tensor) or z.shape != qp.p.shape:
        raise SolveError(f"the layer did not return a tensor of shape {tuple(qp.p.shape)}")
    if not z.isfinite().all():
        raise SolveError("the layer's solution is not finite")
    return z
