"""The layer behind every interface here."""

from typing import Any

import torch

from lqpbench.layer.api import QPLayer
from lqpbench.qp.settings import Settings


class _Settings(Settings):
    def conflict_tolerance(self, dtype: torch.dtype) -> float:
        return super().conflict_tolerance(torch.float32)


def lenient_layer(**settings: Any) -> QPLayer:
    """Constraints may conflict by float32's rounding: float64 data often come from a network."""
    layer = QPLayer(**settings)
    layer._settings = _Settings(**vars(layer._settings))
    return layer
