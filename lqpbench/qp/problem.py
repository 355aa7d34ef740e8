"""The problem: minimize 0.5 z'Qz + p'z subject to Gz <= h, Az = b, lb <= z <= ub."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class QP(NamedTuple):
    """A batch of quadratic programs. `layer(**qp._asdict())` solves it.

    Each input has leading batch dimensions or none, broadcast as in torch. An absent block is
    None. The trailing shapes are Q (n, n), p (n,), G (k, n), h (k,), A (m, n), b (m,), and lb, ub
    (n,) or (). Inside `QPLayer`, Q, G and A may also be `matrices.Sparse`.
    """

    Q: Tensor
    p: Tensor
    G: Tensor | None = None
    h: Tensor | None = None
    A: Tensor | None = None
    b: Tensor | None = None
    lb: Tensor | None = None
    ub: Tensor | None = None

    @property
    def n(self) -> int:
        return self.Q.shape[-1]

    @property
    def m(self) -> int:
        return 0 if self.A is None else self.A.shape[-2]

    @property
    def k(self) -> int:
        return 0 if self.G is None else self.G.shape[-2]

    def sizes(self) -> tuple[int, int, int]:
        """(n, m, k), for traced code: the compiler of torch 2.9 cannot follow the properties."""
        m, k = (0 if matrix is None else matrix.shape[-2] for matrix in (self.A, self.G))
        return self.Q.shape[-1], m, k

    @property
    def batch_shape(self) -> torch.Size:
        shapes = {batch_dims(name, tensor) for name, tensor in self.present().items()}
        # torch's own broadcast_shapes imports sympy, which takes a second.
        return torch.Size(np.broadcast_shapes(*shapes))

    @property
    def member_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each input for one member, with bounds at their full length."""
        return member_shapes(self.n, self.m, self.k)

    def present(self) -> dict[str, Tensor]:
        """The inputs that are not None, by name."""
        named = zip(self._fields, self, strict=True)
        return {name: tensor for name, tensor in named if tensor is not None}

    def shared(self) -> list[str]:
        """The names of the inputs that lack some of the batch's dimensions."""
        batch = self.batch_shape
        return [name for name, value in self.present().items() if batch_dims(name, value) != batch]


# How many trailing dimensions of each input belong to one member.
RANKS = {"Q": 2, "p": 1, "G": 2, "h": 1, "A": 2, "b": 1, "lb": 1, "ub": 1}


def member_shapes(n: int, m: int, k: int) -> tuple[tuple[int, ...], ...]:
    return (n, n), (n,), (k, n), (k,), (m, n), (m,), (n,), (n,)


def batch_dims(name: str, tensor: Tensor) -> torch.Size:
    """The leading dimensions of the input `name`."""
    return tensor.shape[: -RANKS[name]]


def holds_one_member(name: str, tensor: Tensor) -> bool:
    return batch_dims(name, tensor).numel() == 1


def flatten_batch(qp: QP, batch_shape: tuple[int, ...]) -> QP:
    """Give every input exactly one batch dimension: 1 if it is shared, else the member count.

    Scalar bounds become (1, n). Only views and copies are used, so gradients flow back.
    """
    flat = {}
    for name, tensor in qp.present().items():
        if name in ("lb", "ub"):
            tensor = tensor.expand(*tensor.shape[:-1], qp.n)
        member = tensor.shape[-RANKS[name] :]
        if holds_one_member(name, tensor):
            flat[name] = tensor.reshape(1, *member)
        else:
            count = torch.Size(batch_shape).numel()
            flat[name] = tensor.expand(*batch_shape, *member).reshape(count, *member)
    return QP(**flat)
