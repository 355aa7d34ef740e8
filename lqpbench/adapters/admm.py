"""`admm-fp`, `admm-kkt` and `admm-unroll`: the paper's layer with each of its backward passes."""

import warnings

from torch import Tensor

from lqpbench.qp.errors import NotConvergedError
from lqpbench.qp.problem import QP
from lqpbench.reference.layer import ADMMLayer


class _Layer:
    def __init__(self, layer: ADMMLayer) -> None:
        self._layer = layer

    def __call__(self, **inputs: Tensor | None) -> Tensor:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "ADMMLayer did not converge", RuntimeWarning)
                return self._layer(**inputs)
        except RuntimeWarning as warning:
            raise NotConvergedError(str(warning)) from None

    def statistics(self) -> dict[str, float]:
        return {"iterations": float(self._layer.iterations)}


def build(example: QP, tol: float | None, backward: str) -> _Layer:
    """The paper scales its data by hand. `rho="auto"` stands in for that, inside the timed call."""
    layer = ADMMLayer(backward, rho="auto")
    if tol is not None:
        layer.tol = tol
    return _Layer(layer)
