"""What training needs from an experiment."""

from typing import Protocol

from torch import Tensor

from lqpbench.qp.problem import QP


class Task(Protocol):
    """A model with parameters `theta`, whose output is one input of a QP.

    Attributes:
        samples: the indices that training may draw.
    """

    theta: Tensor
    samples: Tensor

    def problem(self, samples: Tensor) -> QP:
        """The batch of QPs that the model makes for these samples."""

    def loss(self, z: Tensor, samples: Tensor) -> Tensor:
        """The mean cost of the decisions z (batch, n), once the truth is known."""
