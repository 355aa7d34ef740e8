"""What every layer of a comparison is given: a batch of problems and one cotangent."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lqpbench.qp.problem import QP, batch_dims

# The oracle costs about n^3 a member. This allows 32 members at n = 250 and 4 at n = 500.
_ORACLE_WORK = 5e8
_FEWEST_CHECKED, _MOST_CHECKED = 2, 128


@dataclass(frozen=True, eq=False)
class Workload:
    """`qp` has one batch dimension on p, and one or none on the rest; `cotangent` is (batch, n)."""

    qp: QP
    cotangent: Tensor

    @classmethod
    def of(cls, qp: QP, dtype: str, seed: int) -> "Workload":
        """`qp` in `dtype`, with a seeded normal cotangent."""
        kind = getattr(torch, dtype)
        cotangent = torch.from_numpy(np.random.default_rng(seed).standard_normal(qp.p.shape))
        return cls(
            QP(**{k: value.to(kind) for k, value in qp.present().items()}), cotangent.to(kind)
        )

    @property
    def batch(self) -> int:
        return len(self.cotangent)

    @property
    def checked(self) -> int:
        """How many members, from the first, are held against the oracle."""
        affordable = int(_ORACLE_WORK / self.qp.n**3)
        return min(self.batch, _MOST_CHECKED, max(_FEWEST_CHECKED, affordable))

    def is_shared(self, name: str) -> bool:
        return not batch_dims(name, getattr(self.qp, name))

    def first(self, count: int) -> "Workload":
        """The first `count` members, as views."""
        present = self.qp.present().items()
        inputs = {name: value if self.is_shared(name) else value[:count] for name, value in present}
        return Workload(QP(**inputs), self.cotangent[:count])

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled tensor drags along the whole storage that it is a view of.
        arrays = {name: value.numpy() for name, value in self.qp.present().items()}
        return _from_arrays, (arrays, self.cotangent.numpy())


def _from_arrays(arrays: dict[str, np.ndarray], cotangent: np.ndarray) -> Workload:
    """Copy into torch's own memory, which is aligned as a user's tensors are."""
    inputs = {name: torch.tensor(array) for name, array in arrays.items()}
    return Workload(QP(**inputs), torch.tensor(cotangent))
