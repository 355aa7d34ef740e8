"""One call's inputs as the arrays of a problem file."""

from collections.abc import Hashable
from io import BytesIO
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lqpbench.problems.files.arrays import check_size
from lqpbench.problems.files.calls import Call, write_call
from lqpbench.qp.matrices import Diagonal, LowRank, Sparse, from_torch
from lqpbench.qp.problem import QP, RANKS

_RANKS = RANKS | {"P_F": 2, "P_d": 1}


class Inputs:
    """A call's tensors by their names in the file. Nothing is copied before `encoded`."""

    def __init__(self, qp: QP, ridge: float, needs_gradients: bool) -> None:
        self.ridge, self.parts = ridge, dict[str, Any](qp.present())
        if isinstance(qp.Q, Diagonal | LowRank):
            self.parts |= {f"P_{name}": x for name, x in vars(self.parts.pop("Q")).items()}
        self.dtype = torch.float64 if qp.p.dtype is torch.float64 else torch.float32
        wanted = {
            name if name in RANKS else "Q"
            for name, x in self.parts.items()
            if getattr(x.values if isinstance(x, Sparse) else x, "requires_grad", False)
        }
        self.gradients = tuple(name for name in QP._fields if needs_gradients and name in wanted)

    def kind(self) -> Hashable:
        """Equal for calls of one layer in one phase of a run, whatever their batch."""
        shapes = [getattr(x, "shape", ())[-_RANKS[name] :] for name, x in self.parts.items()]
        return (*self.parts, *shapes, self.dtype, self.gradients)

    def encoded(self, layer: str, number: int, raised: str | None) -> bytes:
        dtype, stream = str(self.dtype).removeprefix("torch."), BytesIO()
        with torch.no_grad():
            write_call(stream, self._arrays(), Call(layer, number, dtype, self.gradients, raised))
        return stream.getvalue()

    def _arrays(self) -> dict[str, np.ndarray]:
        parts = {name: self._plain(name, x) for name, x in self.parts.items()}
        batch = np.broadcast_shapes(*(x.shape[: -_RANKS[name]] for name, x in parts.items()))
        flat = {
            name: _one_batch(x.values, 1, batch)
            if isinstance(x, Sparse)
            else _one_batch(x, _RANKS[name], batch, may_share=name != "p")
            for name, x in parts.items()
        }
        check_size(values.shape for values in flat.values())
        arrays: dict[str, np.ndarray] = {}
        for name, x in parts.items():
            values = flat[name].detach().to("cpu", self.dtype).numpy()
            ridge = self.ridge if name in ("Q", "P_d") else 0.0
            if isinstance(x, Sparse):
                arrays |= _sparse_parts(name, x, values, ridge)
            elif ridge:
                arrays[name] = values + ridge * (np.eye(x.shape[-1]) if name == "Q" else 1)
            else:
                arrays[name] = values
        return arrays

    def _plain(self, name: str, x: Any) -> Tensor | Sparse:
        if name in ("lb", "ub"):
            x = x if isinstance(x, Tensor) else torch.tensor(x, dtype=self.dtype)
            return x.expand(*x.shape[:-1], self.parts["p"].shape[-1])
        return from_torch(x) if isinstance(x, Tensor) and x.layout is not torch.strided else x


def _one_batch(x: Tensor, rank: int, batch: tuple[int, ...], may_share: bool = True) -> Tensor:
    """With one batch dimension, or none if the members share it, as they do after `expand`."""
    member = x.shape[-rank:]
    x = x.expand(*batch, *member)
    is_shared = all(size == 1 or step == 0 for size, step in zip(batch, x.stride(), strict=False))
    return x[(0,) * len(batch)] if is_shared and may_share else x.reshape(prod(batch), *member)


def _sparse_parts(name: str, matrix: Sparse, values: np.ndarray, ridge: float) -> dict[str, Any]:
    places, shape = np.array([matrix.pattern.rows, matrix.pattern.columns]), matrix.pattern.shape
    if ridge:
        places = np.c_[places, np.diag_indices(shape[0])]
        values = np.concatenate([values, np.full((*values.shape[:-1], shape[0]), ridge)], -1)
    if values.ndim > 1:
        count, entries = values.shape
        places = np.vstack([np.arange(count).repeat(entries), np.tile(places, count)])
    parts = {"indices": places, "values": values.ravel(), "shape": (*values.shape[:-1], *shape)}
    return {f"{name}_{part}": np.asarray(array) for part, array in parts.items()}
