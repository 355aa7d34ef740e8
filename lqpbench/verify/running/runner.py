"""The layer under test, as the checks see it: tensors in, an observation or a fault out."""

import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle
import torch
from torch import Tensor

from lqpbench.adapters.protocol import Adapter, Capabilities
from lqpbench.processes import launching
from lqpbench.processes.child import Child, ChildFailure
from lqpbench.qp.matrices import Sparse
from lqpbench.qp.problem import QP
from lqpbench.verify.running.probe import Given, Probe, Reply, Request

# A call that may be compiling gets this many timeouts, but at most this many seconds more.
_PATIENCE, _MOST_EXTRA_SECONDS = 10, 180.0
# No solver gets further than this in float32.
_FLOAT32_TOL = 1e-5


class LayerFault(Exception):
    """The layer gave no z or no gradients.

    Attributes:
        kind: "refused" or "raised" for an exception, "output", "crash", "timeout" or "memory".
    """

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        self.kind = kind
        self.is_exception = kind in ("refused", "raised")


@dataclass(frozen=True)
class Observation:
    """z and the gradients in float64, and the rest of the probe's reply."""

    z: Tensor
    gradients: dict[str, Tensor | None]
    reply: Reply


class LayerRunner:
    """Runs the layer in a forked process if it can, else in a fresh one, else in this one."""

    def __init__(
        self,
        adapter: Adapter,
        capabilities: Capabilities,
        tol: float | None,
        timeout: float,
        isolate: bool,
    ) -> None:
        self.capabilities = capabilities
        self.calls, self.crashes, self.hung = 0, 0, False
        self._adapter, self._tol, self._timeout = adapter, tol, timeout
        self._first_timeout = min(_PATIENCE * timeout, timeout + _MOST_EXTRA_SECONDS)
        # The kinds of call made since the layer showed that a first call is slow; None before.
        self._compiled: set[Any] | None = None
        self._probe = Probe(adapter)
        self._process: Child | None = None
        if isolate and can_fork():
            self._process = Child(Probe, adapter, fork=True)
        elif isolate:
            self._process = self._fresh_process()

    def close(self) -> None:
        if self._process is not None:
            self._process.close()

    def run(
        self, qp: QP, cotangent: Tensor, wrt: tuple[str, ...], interlude: QP | None = None
    ) -> Observation:
        """One forward and one backward pass. Raises `LayerFault`."""
        tol = self._tol
        if tol is not None and qp.Q.dtype == torch.float32:
            tol = max(tol, _FLOAT32_TOL)
        others = None if interlude is None else _arrays(interlude)
        reply = self._ask(Request(_arrays(qp), cotangent.numpy(), wrt, tol, others))
        if reply.fault:
            kind = "refused" if reply.refused else "raised" if reply.raised else "output"
            raise LayerFault(kind, reply.fault)
        gradients = {
            name: None if array is None else torch.from_numpy(array)
            for name, array in reply.gradients.items()
        }
        return Observation(torch.from_numpy(reply.z).reshape(cotangent.shape), gradients, reply)

    def solve(self, qp: QP) -> Tensor:
        """The forward pass alone."""
        return self.run(qp, torch.zeros(*qp.batch_shape, qp.n, dtype=torch.float64), ()).z

    def _ask(self, request: Request) -> Reply:
        self.calls += 1
        if self._process is None:
            return self._probe.run(request)
        kind = request.layout(), request.wrt
        may_compile = self._compiled is not None and kind not in self._compiled
        timeout = self._first_timeout if may_compile else self._timeout
        try:
            reply = self._process.call("run", request, timeout=timeout)
        except ChildFailure as failure:
            if failure.status != "timeout":
                self.crashes += 1
                self._compiled = None if self._compiled is None else set()
                raise LayerFault(failure.status, f"it crashed: {failure.reason}") from None
            if self._compiled is None:
                return self._ask_patiently(request)
            self.hung = True
            reason = f"it hung: no answer within {self._timeout:g} s"
            if may_compile:
                reason += f", nor in the {timeout:g} s that a first call gets to compile"
            raise LayerFault("timeout", reason) from None
        if self._compiled is not None:
            self._compiled.add(kind)
        return reply

    def _ask_patiently(self, request: Request) -> Reply:
        """Compiling is no fault of the layer, nor is a thread pool that a fork left empty."""
        if self._process and self._process.forks:
            self._process = self._fresh_process() or self._process
        self._compiled = set()
        return self._ask(request)

    def _fresh_process(self) -> Child | None:
        """None if the layer cannot travel there."""
        try:
            child = Child(_unpack, cloudpickle.dumps(self._adapter))
            child.wait_until_ready()
        except Exception:
            return None
        return child


def can_fork() -> bool:
    """Accelerators do not work in a forked process."""
    return launching.can_fork() and not torch.accelerator.is_available()


def _unpack(adapter: bytes) -> Any:
    return Probe(pickle.loads(adapter))


def _arrays(qp: QP) -> dict[str, Given]:
    return {name: x if isinstance(x, Sparse) else x.numpy() for name, x in qp.present().items()}
