"""A workload's inputs in the form that suits one layer, and its gradients mapped back."""

from typing import Any

import torch
from torch import Tensor

from lqpbench.adapters.protocol import Adapter
from lqpbench.bench.measuring.workload import Workload
from lqpbench.problems.files.arrays import check_size
from lqpbench.qp.errors import TooLargeError
from lqpbench.qp.matrices import LowRank, Sparse, as_coo, as_dense
from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.forms import on_pattern


def refusal(adapter: Adapter, workload: Workload) -> str | None:
    """Why the layer cannot take the workload, or None if it can."""
    matrices = [each for each in workload.qp.present().values() if isinstance(each, Sparse)]
    if not adapter.capabilities.sparse:
        try:
            check_size(matrix.shape for matrix in matrices)
        except TooLargeError:
            return "takes no sparse matrices, and these are too large to be made dense"
    return adapter.capabilities.refusal(QP(**workload.with_views(workload.qp.present())))


class Inputs:
    """Made off the clock, as a user of the layer would hold them.

    Attributes:
        leaves: the tensors to differentiate, by input; "F" and "d" stand for a low-rank Q.
    """

    def __init__(self, adapter: Adapter, workload: Workload) -> None:
        self._workload, can = workload, adapter.capabilities
        learned = [name for name in workload.learned if name in can.gradients]
        inputs: dict[str, Any] = {}
        for name, value in workload.qp.present().items():
            if isinstance(value, Sparse):
                value = as_coo(value) if can.sparse else as_dense(value)
            inputs[name] = value.detach().requires_grad_(name in learned)
        self._as_views = not getattr(adapter, "takes_patterns", False)
        if not self._as_views:
            inputs = adapter.prepare(QP(**inputs)).present()  # type: ignore[attr-defined]
        self.leaves = {name: _numbers(inputs[name]) for name in learned}
        self._inputs: dict[str, Any] = dict.fromkeys(QP._fields) | inputs
        self.example = QP(**{k: x.detach() for k, x in self.passed().items() if x is not None})
        if workload.low_rank and getattr(adapter, "takes_low_rank", False):
            factors = {name: part.detach() for name, part in vars(workload.low_rank).items()}
            self._inputs["Q"] = LowRank(**factors)
            if self.leaves.pop("Q", None) is not None:
                self.leaves |= {name: part.requires_grad_() for name, part in factors.items()}

    def passed(self) -> dict[str, Any]:
        """The keywords of one call."""
        has_views = self._as_views and self._workload.expanded
        return self._workload.with_views(self._inputs) if has_views else self._inputs

    def tensors(self) -> list[Tensor]:
        """The dense tensors that hold the inputs' numbers."""
        held = [*map(_numbers, self.example.present().values()), *self.leaves.values()]
        return [tensor.detach().values() if tensor.is_sparse else tensor for tensor in held]

    def restore(
        self, gradients: dict[str, Tensor | None]
    ) -> tuple[dict[str, Tensor | None], dict[str, Tensor]]:
        """The leaves' gradients as those of the workload's inputs, or of a sparse one's values;
        and a mask of the entries that the layer was given, where that is not all of them."""
        whole, asked, qp = dict(gradients), {}, self._workload.qp
        for name, gradient in gradients.items():
            if gradient is None or name not in QP._fields:
                continue
            given, passed = getattr(qp, name), self._inputs[name]
            if isinstance(given, Sparse):
                whole[name] = on_pattern(gradient, given)
            elif not isinstance(passed, Tensor):
                whole[name] = as_dense(Sparse(passed.pattern, gradient))
                filled = torch.ones(len(passed.pattern.rows))
                asked[name] = as_dense(Sparse(passed.pattern, filled)) > 0
        if "d" in whole:  # The gradient of d is the diagonal of Q's, if they share a batch.
            d, _ = whole.pop("d"), whole.pop("F")
            is_comparable = d is not None and d.shape == qp.Q.shape[:-1]
            whole["Q"] = d.diag_embed() if d is not None and is_comparable else None
            asked["Q"] = torch.eye(qp.n, dtype=torch.bool) & is_comparable
        return whole, asked


def _numbers(value: Any) -> Tensor:
    """Not `values_of`: under `gate --git` the adapter has another tree's class `Sparse`."""
    return value if isinstance(value, Tensor) else value.values
