"""From a file's named arrays, in either layout of docs/problem-files.md, to a checked `QP`."""

import re

import numpy as np
import torch

from lqpbench.problems.array_files import check_size
from lqpbench.qp.checks import check_inputs
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP, RANKS, flatten_batch
from lqpbench.qp.values import describe_crossed_bounds, describe_invalid_entry

_Arrays = dict[str, np.ndarray]

_ALIASES = {"P": "Q", "q": "p"}
_NAMES = {*RANKS, *_ALIASES, "l", "u"}
# Other tools' names for constraints, without case or underscores. Ignoring one would solve a
# different problem.
_FOREIGN = re.compile(
    r"[abcgh](eq|in|ineq|lb|ub)?"  # Aeq, b_ineq, A_ub, C
    r"|(l|u|lb|ub)[agx]?"  # LB, lbA, ubx
    r"|[bcrxz](l|u|lb|ub|min|max)"  # xl, bu, x_max
    r"|(lower|upper)(bounds?)?|bounds"
    r"|[ag](data|indptr)"  # a sparse matrix saved in parts
)
_INFINITE = 9e19


def select_names(names: list[str]) -> list[str]:
    """Those of a file's names that hold the problem."""
    for name in names:
        if name not in _NAMES and _FOREIGN.fullmatch(name.lower().replace("_", "")):
            raise InputError(
                f"{name} looks like problem data under an unknown name; remove it or rename it: "
                "the names are P, q, G, h, A, b, lb and ub, or P, q, A, l and u."
            )
    for alias, name in _ALIASES.items():
        if alias in names and name in names:
            raise InputError(f"it has both {alias} and {name}, which mean the same; keep one.")
    return [name for name in names if name in _NAMES]


def problem_from(stored: _Arrays) -> QP:
    """p has one batch dimension; the rest have it or are shared."""
    arrays = {_ALIASES.get(name, name): array for name, array in stored.items() if array.size}
    for alias, name in _ALIASES.items():
        if name not in arrays:
            raise InputError(f"it has no {alias}; store the objective 0.5 x'Px + q'x as P and q.")
    for name in arrays.keys() & {"l", "u", "h", "lb", "ub"}:
        limit = arrays[name]
        arrays[name] = np.where(abs(limit) > _INFINITE, np.copysign(np.inf, limit), limit)
    arrays = _from_two_sided(arrays) if arrays.keys() & {"l", "u"} else _with_full_ranks(arrays)
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    try:
        qp, batch = check_inputs(**QP(**tensors)._asdict())
        if fault := describe_invalid_entry(qp) or describe_crossed_bounds(qp):
            raise InputError(f"{fault}; correct that entry.")
    except InputError as error:
        raise InputError(_in_stored_names(str(error), stored)) from None
    if len(batch) > 1:
        raise InputError(f"its batch has shape {batch}; flatten that to one dimension.")
    return _with_one_batch_dimension(qp._replace(Q=_symmetric(qp.Q)), batch[0] if batch else 1)


def _in_stored_names(message: str, stored: _Arrays) -> str:
    """The checks speak of Q and p, which the file may call P and q."""
    for alias, name in _ALIASES.items():
        if alias in stored:
            message = re.sub(rf"\b{name}\b", alias, message)
    return message


def _with_full_ranks(arrays: _Arrays) -> _Arrays:
    """Allow one row as a vector, its limit as a number, and vectors as MATLAB's columns."""
    arrays = {name: np.array(array, ndmin=RANKS[name], copy=None) for name, array in arrays.items()}
    for name, matrix in {"p": "Q", "lb": "Q", "ub": "Q", "h": "G", "b": "A"}.items():
        if name in arrays and matrix in arrays:
            length = arrays[matrix].shape[-2]
            if length > 1 and arrays[name].shape == (length, 1) and arrays[matrix].ndim == 2:
                arrays[name] = arrays[name][:, 0]
    return arrays


def _from_two_sided(arrays: _Arrays) -> _Arrays:
    """Split l <= Ax <= u into equalities, inequalities and, if A ends in the identity, a box."""
    if arrays.keys() != {"Q", "p", "A", "l", "u"}:
        raise InputError(
            "it has l or u but is not of the form l <= Ax <= u; store exactly P, q, A, l and u, "
            "or name the bounds lb and ub."
        )
    Q, A = np.atleast_2d(arrays["Q"], arrays["A"])
    p, lower, upper = (arrays[name].ravel() for name in ("p", "l", "u"))
    n, rows = len(p), len(lower)
    if (Q.shape, A.shape, len(upper)) != ((n, n), (rows, n), rows):
        raise InputError(
            f"P is {Q.shape} and A is {A.shape}, and q, l and u have {n}, {rows} and {len(upper)} "
            "entries; store one problem, with P (n, n), q (n), A (rows, n), l and u (rows)."
        )
    if (wrong := ~(lower <= upper) | np.isposinf(lower) | np.isneginf(upper)).any():
        row = wrong.argmax()
        raise InputError(f"l[{row}] is {lower[row]} and u[{row}] is {upper[row]}; correct them.")
    for row, column in np.argwhere(~np.isfinite(A))[:1]:
        raise InputError(f"A[{row}, {column}] is {A[row, column]}; correct that entry.")
    blocks = {"Q": Q, "p": p}
    if rows >= n and np.count_nonzero(A[-n:]) == n and (A[-n:].diagonal() == 1).all():
        box = {"lb": lower[-n:], "ub": upper[-n:]}
        blocks |= {name: bound for name, bound in box.items() if np.isfinite(bound).any()}
        A, lower, upper = A[:-n], lower[:-n], upper[:-n]
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    check_size([Q.shape, (equal.sum() + above.sum() + below.sum(), n)])
    blocks |= {"A": A[equal], "b": upper[equal]}
    blocks |= {"G": np.vstack([A[above], -A[below]]), "h": np.r_[upper[above], -lower[below]]}
    return {name: block for name, block in blocks.items() if block.size}


def _symmetric(Q: torch.Tensor) -> torch.Tensor:
    if torch.equal(Q, Q.mT):
        return Q
    below, above = (half.flatten(-2).any(-1) for half in (Q.tril(-1), Q.triu(1)))
    if (below != above).any():
        raise InputError(
            "P is triangular, which some tools read as half of a symmetric matrix and others "
            "as it stands; store the whole symmetric matrix."
        )
    return (Q + Q.mT) / 2


def _with_one_batch_dimension(qp: QP, count: int) -> QP:
    flat = flatten_batch(qp, (count,))
    flat = flat._replace(p=flat.p.expand(count, -1))
    blocks = flat.present().items()
    return QP(
        **{name: (each if len(each) == count else each[0]).contiguous() for name, each in blocks}
    )
