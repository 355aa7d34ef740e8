"""Why one member is infeasible or not convex, in words. Only an error's message needs this."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigsh
from torch import Tensor

from lqpbench.layer import routes
from lqpbench.layer.results.record import STATUS
from lqpbench.layer.sparse.fallback import Member, as_input
from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import Sparse, as_dense
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings
from lqpbench.qp.status import Status

_LISTED = 8
_SMALL = 500  # variables and rows, up to which a sparse matrix may be made dense
_LANCZOS_RESTARTS = 100
_RIDGE_MARGIN = 1.02  # covers the eigenvalue's error, and printing it to three digits


def describe_conflict(qp: QP, batch: tuple[int, ...], index: int, engine: str) -> str | None:
    """Name constraints that cannot hold together, and the change of one limit that mends them."""
    one = Member(qp, batch, index, 0.0)
    if np.isneginf(one.h).any():
        return f"no z meets the constraints, since h[{np.isneginf(one.h).argmax()}] is -inf"
    rows = sparse.vstack([one.G, one.A, -one.A], format="csr")
    if not rows.shape[0] or (one.lb > one.ub).any():
        return None
    sizes = abs(rows).max(axis=1).toarray().ravel()
    sizes[sizes == 0] = 1
    found = _least_worst_violation(one, rows, sizes, engine)
    if found is None:
        return None
    violation, box, mix = found
    k, m, main = qp.k, qp.m, int((mix * sizes).argmax())
    names = [f"G[{i}]" if i < k else f"A[{(i - k) % m}]" for i in np.flatnonzero(mix)]
    names += [f"{'ub' if box[j] > 0 else 'lb'}[{j}]" for j in np.flatnonzero(box[: qp.n])]
    if len(names) > _LISTED:
        names[_LISTED - 1 :] = [f"{len(names) - _LISTED + 1} more"]
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    limit = f"h[{main}]" if main < k else f"b[{(main - k) % m}]"
    way, amount = "rise" if main < k + m else "fall", violation / mix[main]
    return (
        f"no z meets the constraints {listed}. They conflict by {amount:.4g}, "
        f"which is how far {limit} would have to {way}"
    )


def describe_curvature(qp: QP, batch: tuple[int, ...], index: int) -> tuple[str, str] | None:
    """The smallest eigenvalue of Q, and the `ridge` that mends it."""
    Q = Member(qp, batch, index, 0.0).Q
    entries, words = Q.diagonal(), "is"
    smallest = (entries + abs(entries) - np.ravel(abs(Q).sum(axis=1))).min()
    if qp.n <= _SMALL or type(qp.Q) is not Sparse:
        smallest = np.linalg.eigvalsh(Q.toarray())[0]
    elif smallest < entries.min():
        words = "may be as low as"
        with suppress(ArpackError):
            start = np.random.default_rng(0).normal(size=qp.n)
            found = eigsh(Q, 1, which="SA", v0=start, tol=1e-3, maxiter=_LANCZOS_RESTARTS)
            smallest, words = found[0][0], "is"
    if not smallest < 0:
        return None
    cause = f"its smallest eigenvalue {words} {smallest:.4g}"
    return cause, f"ridge={-_RIDGE_MARGIN * smallest:.3g}"


def _least_worst_violation(
    one: Member, rows: Any, sizes: np.ndarray, engine: str
) -> tuple[float, np.ndarray, np.ndarray] | None:
    """The least t with rows . z <= limits + t sizes in the box, and the multipliers of the bounds
    and the rows. Those of a linear program's vertex pick out one smallest conflict."""
    n = len(one.p)
    program: list[Any] = [
        sparse.csr_matrix((n + 1, n + 1)),
        np.append(np.zeros(n), 1.0),
        sparse.hstack([rows, -sizes[:, None]]),
        np.concatenate([one.h, one.b, -one.b]),
    ]
    box: list[Tensor] = [as_input(np.append(one.lb, 0.0)), as_input(np.append(one.ub, np.inf))]
    blocks, settings = list(map(as_input, program)), {"on_failure": "mask", "engine": engine}
    if n + len(sizes) <= _SMALL or engine == "torch":
        blocks, settings = list(map(as_dense, blocks)), settings | {"route": "dense"}
    try:
        with torch.no_grad():
            qp = QP(*blocks, None, None, *box)  # type: ignore[call-arg]
            answer = routes.solve(qp, (), Settings(**settings), None, False).answer  # type: ignore[arg-type]
    except InputError:
        return None  # too large for the memory that is left
    violation, duals = answer.z[-1].item(), answer.duals.numpy()
    if answer.record[STATUS] != Status.SOLVED or not violation > 0:
        return None
    return violation, duals[: n + 1], duals[n + 1 :]
