"""From the names that each tool gives a problem's arrays to the blocks of a `QP`."""

import re

import numpy as np
from scipy import sparse

from lqpbench.problems.files.arrays import SPARSE_PARTS, Array, check_size
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import RANKS

Arrays = dict[str, Array]

# Each layout's names, and what they stand for. "lower" and "upper" limit the rows of G, and
# "l" and "u" those of A.
_COMMON = {"P": "Q", "Q": "Q", "q": "p", "p": "p", "A": "A", "b": "b"}
_BLOCKS = _COMMON | {name: name for name in (*RANKS, "l", "u")}
_PIQP = {"P": "Q", "c": "p", "A": "A", "b": "b", "G": "G", "h_l": "lower", "h_u": "upper"}
_PIQP |= {"x_l": "lb", "x_u": "ub", "h": "upper", "x_lb": "lb", "x_ub": "ub"}
_PROXSUITE = _COMMON | {"H": "Q", "g": "p", "C": "G", "l": "lower", "u": "upper"}
_PROXSUITE |= {"l_box": "lb", "u_box": "ub", "lb": "lb", "ub": "ub"}
# Other tools' names for constraints, without case or underscores. Ignoring one would solve a
# different problem.
_FOREIGN = re.compile(
    r"[abcgh](eq|in|ineq|lb|ub|l|u)?"  # Aeq, b_ineq, A_ub, C
    r"|(l|u|lb|ub)([agx]|box)?"  # LB, lbA, ubx
    r"|[bcrxz](l|u|lb|ub|min|max)"  # xl, bu, x_max
    r"|(lower|upper)(bounds?)?|bounds"
    r"|[ag](data|indptr)"  # a sparse matrix saved in other parts
)
_INFINITE = 9e19


def select_names(names: list[str]) -> list[str]:
    """Those of a file's names that hold the problem."""
    whole = {name: re.sub(f"({'|'.join(SPARSE_PARTS)})$", "", name) for name in names}
    layout, seen = _layout(set(whole.values())), dict[str, str]()
    for name in whole.values():
        if name in layout and seen.setdefault(layout[name], name) != name:
            raise InputError(
                f"it has both {seen[layout[name]]} and {name}, which mean the same; keep one."
            )
    for name in names:
        if name not in layout and _FOREIGN.fullmatch(name.lower().replace("_", "")):
            raise InputError(
                f"{name} looks like problem data under an unknown name; remove it or rename it: "
                "the names are P, q, G, h, A, b, lb and ub, or P, q, A, l and u, or those of "
                "PIQP or proxsuite."
            )
    return [name for name in names if whole[name] in layout]


def stored_names(stored: Arrays) -> dict[str, str]:
    """The file's name for each block."""
    layout = _layout(set(stored))
    return {layout[name]: name for name in stored}


def blocks_from(stored: Arrays) -> Arrays:
    """The arrays under the names of a `QP`, each with at least one member's dimensions."""
    names = stored_names(stored)
    arrays = {block: stored[name] for block, name in names.items() if 0 not in stored[name].shape}
    for block, name in {"Q": "P", "p": "q"}.items():
        if block not in arrays:
            raise InputError(f"it has no {name}; store the objective 0.5 x'Px + q'x as P and q.")
    for name, array in arrays.items():
        if name not in ("Q", "G", "A") and not isinstance(array, np.ndarray):
            check_size([array.shape])
            arrays[name] = array.toarray()
    for name in arrays.keys() - {"Q", "p", "G", "A", "b"}:
        limit = arrays[name]
        arrays[name] = np.where(abs(limit) > _INFINITE, np.copysign(np.inf, limit), limit)
    if arrays.keys() & {"l", "u"}:
        return _from_rows_and_box(arrays)
    arrays = _with_full_ranks(arrays)
    if _layout(set(stored)) is _PIQP:
        arrays["Q"] = _from_upper_triangle(arrays["Q"])
    return _from_two_sided(arrays, names) if arrays.keys() & {"lower", "upper"} else arrays


def _layout(names: set[str]) -> dict[str, str]:
    if "c" in names and not names & {"p", "q"}:
        return _PIQP
    if {"H", "g"} <= names or ("C" in names and names & {"l", "u"}):
        return _PROXSUITE
    return _BLOCKS


def _with_full_ranks(arrays: Arrays) -> Arrays:
    """Allow one row as a vector, its limit as a number, and vectors as MATLAB's columns."""
    arrays = {
        name: array.reshape((1,) * (RANKS.get(name, 1) - array.ndim) + array.shape)
        for name, array in arrays.items()
    }
    owners = {"p": "Q", "lb": "Q", "ub": "Q", "h": "G", "lower": "G", "upper": "G", "b": "A"}
    for name, matrix in owners.items():
        if name in arrays and matrix in arrays:
            length = arrays[matrix].shape[-2]
            if length > 1 and arrays[name].shape == (length, 1) and arrays[matrix].ndim == 2:
                arrays[name] = arrays[name][:, 0]
    return arrays


def _from_upper_triangle(P: Array) -> Array:
    """PIQP reads no other part. A lower triangle alone is left for the checks to refuse."""
    if P.ndim != 2 or P.shape[0] != P.shape[1] or not sparse.triu(P, 1).count_nonzero():
        return P
    whole = (sparse.triu(P) + sparse.triu(P, 1).T).tocoo()
    return whole.toarray() if isinstance(P, np.ndarray) else sparse.coo_array(whole)


def _from_rows_and_box(arrays: Arrays) -> Arrays:
    """l <= Ax <= u, where A may end in the identity."""
    if arrays.keys() != {"Q", "p", "A", "l", "u"}:
        raise InputError(
            "it has l or u but is not of the form l <= Ax <= u; store exactly P, q, A, l and u, "
            "or name the bounds lb and ub."
        )
    Q, A = _with_full_ranks({name: arrays[name] for name in "QA"}).values()
    p, lower, upper = (arrays[name].ravel() for name in ("p", "l", "u"))
    n, rows = len(p), len(lower)
    if (Q.shape, A.shape, len(upper)) != ((n, n), (rows, n), rows):
        raise InputError(
            f"P is {Q.shape} and A is {A.shape}, and q, l and u have {n}, {rows} and {len(upper)} "
            "entries; store one problem, with P (n, n), q (n), A (rows, n), l and u (rows)."
        )
    names = {"G": "A", "lower": "l", "upper": "u"}
    _check_rows(A, lower, upper, names)
    blocks = {"Q": Q, "p": p}
    if rows >= n and not (sparse.csr_array(A)[-n:] != sparse.eye_array(n)).nnz:
        box = {"lb": lower[-n:], "ub": upper[-n:]}
        blocks |= {name: bound for name, bound in box.items() if np.isfinite(bound).any()}
        A, lower, upper = _rows(A, np.arange(rows) < rows - n), lower[:-n], upper[:-n]
    return _from_two_sided(blocks | {"G": A, "lower": lower, "upper": upper}, names)


def _from_two_sided(arrays: Arrays, names: dict[str, str]) -> Arrays:
    """Split lower <= Gx <= upper into more equalities, and a row for each other finite side."""
    n, G = arrays["Q"].shape[-1], arrays.pop("G", np.empty((0, 0)))
    lower, upper = (
        arrays.pop(side, np.full(G.shape[0], absent)).ravel()
        for side, absent in (("lower", -np.inf), ("upper", np.inf))
    )
    A, b = arrays.pop("A", np.empty((0, n))), arrays.pop("b", np.empty(0)).ravel()
    if (G.shape, len(upper), A.shape) != ((len(lower), n), len(lower), (len(b), n)):
        raise InputError(
            f"its inequalities have shape {G.shape}, with {len(lower)} lower and {len(upper)} "
            f"upper limits, and its equalities {A.shape}, with {len(b)} values; store one "
            f"problem, with {n} columns in each matrix and one limit for each row."
        )
    _check_rows(G, lower, upper, names)
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    if isinstance(G, np.ndarray):
        check_size([(equal.sum() + above.sum() + below.sum(), n)])
    arrays |= {"A": _stack(A, _rows(G, equal)), "b": np.r_[b, upper[equal]]}
    arrays["G"] = _stack(_rows(G, above), -_rows(G, below))
    arrays["h"] = np.r_[upper[above], -lower[below]]
    return {name: block for name, block in arrays.items() if 0 not in block.shape}


def _check_rows(matrix: Array, lower: np.ndarray, upper: np.ndarray, names: dict[str, str]) -> None:
    """Before the rows are split, so that a message counts them as the file does."""
    if (wrong := ~(lower <= upper) | np.isposinf(lower) | np.isneginf(upper)).any():
        row, low, high = wrong.argmax(), names.get("lower", "l"), names.get("upper", "u")
        raise InputError(
            f"{low}[{row}] is {lower[row]} and {high}[{row}] is {upper[row]}; correct them."
        )
    if not np.isfinite(matrix.sum()):
        entries = sparse.coo_array(matrix)
        for at in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            place = f"{names['G']}[{entries.row[at]}, {entries.col[at]}]"
            raise InputError(f"{place} is {entries.data[at]}; correct that entry.")


def _rows(matrix: Array, chosen: np.ndarray) -> Array:
    return matrix[chosen] if isinstance(matrix, np.ndarray) else matrix.tocsr()[chosen].tocoo()


def _stack(top: Array, bottom: Array) -> Array:
    if isinstance(top, np.ndarray) and isinstance(bottom, np.ndarray):
        return np.vstack([top, bottom])
    return sparse.vstack([sparse.coo_array(top), sparse.coo_array(bottom)], format="coo")
