"""From a file's blocks to a checked `QP` of dense and sparse tensors."""

import re

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lqpbench.problems.files.arrays import Array, check_size
from lqpbench.qp.checks import check_inputs
from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import from_torch
from lqpbench.qp.problem import QP, RANKS, batch_dims
from lqpbench.qp.values import describe_crossed_bounds, describe_invalid_entry


def checked_problem(blocks: dict[str, Array], names: dict[str, str]) -> QP:
    """p has one batch dimension; the rest have it or are shared. Errors use the file's `names`."""
    tensors = {name: _as_tensor(block) for name, block in blocks.items()}
    try:
        count = _check(tensors)
    except InputError as error:
        pattern = r"\b(Q|p|lb|ub|G)\b"
        raise InputError(re.sub(pattern, lambda m: names.get(m[0], m[0]), str(error))) from None
    n = tensors["Q"].shape[-1]
    check_size([(count, n)])
    for name, tensor in tensors.items():
        if batch_dims(name, tensor) == (1,) and count > 1:
            tensor = tensor[0]
        if name in ("p", "lb", "ub"):
            tensor = tensor.expand(*((count,) if name == "p" else tensor.shape[:-1]), n)
        tensors[name] = tensor.coalesce() if tensor.is_sparse else tensor.contiguous()
    return QP(**tensors)


def symmetric_part(Q: Tensor) -> Tensor:
    if Q.is_sparse:
        return (Q / 2 + Q.mT / 2).coalesce()
    return Q if torch.equal(Q, Q.mT) else (Q + Q.mT) / 2


def refuse_triangular(Q: Tensor) -> None:
    if Q.is_sparse:
        matrix = from_torch(Q)
        offsets, filled = matrix.pattern.rows - matrix.pattern.columns, matrix.values != 0
        below, above = ((filled & side).any(-1) for side in (offsets > 0, offsets < 0))
    else:
        below, above = (half.flatten(-2).any(-1) for half in (Q.tril(-1), Q.triu(1)))
    if (below != above).any():
        raise InputError(
            "P is triangular, which some tools read as half of a symmetric matrix and others "
            "as it stands; store the whole symmetric matrix."
        )


def batched_if_single(qp: QP) -> QP:
    """A lone problem shares nothing, so each dense input gets the batch dimension of 1."""
    if len(qp.p) > 1:
        return qp
    inputs = qp.present().items()
    return QP(**{k: x if x.is_sparse or x.ndim > RANKS[k] else x[None] for k, x in inputs})


def _as_tensor(block: Array) -> Tensor:
    if not isinstance(block, sparse.coo_array):
        return torch.from_numpy(block)
    indices = torch.from_numpy(np.array(block.coords, dtype=np.int64))
    values = torch.from_numpy(block.data)
    return torch.sparse_coo_tensor(indices, values, block.shape, check_invariants=True).coalesce()


def _check(tensors: dict[str, Tensor]) -> int:
    """Return the number of members."""
    stand_ins = dict(tensors)
    for name, tensor in tensors.items():
        if tensor.is_sparse:
            stand_ins[name] = torch.zeros((), dtype=tensor.dtype).expand(tensor.shape)
            for place in tensor.indices().T[~tensor.values().isfinite()][:1]:
                raise InputError(f"{name}{place.tolist()} is not finite; correct that entry.")
    qp, batch = check_inputs(**QP(**stand_ins)._asdict())
    if len(batch) > 1:
        raise InputError(f"its batch has shape {batch}; flatten that to one dimension.")
    dense = qp._replace(**{k: qp.p.new_zeros(0, 0) for k, x in tensors.items() if x.is_sparse})
    if fault := describe_invalid_entry(dense) or describe_crossed_bounds(dense):
        raise InputError(f"{fault}; correct that entry.")
    return batch[0] if batch else 1
