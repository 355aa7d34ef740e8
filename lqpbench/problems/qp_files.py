"""Users' own problems, from the files that docs/problem-files.md describes.

Commands call `find_problems`, and then `load_problem` on each file: it never raises for a bad file.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import torch

from lqpbench.problems.files.arrays import check_size, read_mat
from lqpbench.problems.files.calls import Call, read_arrays, read_call
from lqpbench.problems.files.layouts import Arrays, blocks_from, select_names, stored_names
from lqpbench.problems.files.models import read_model
from lqpbench.problems.files.tensors import (
    batched_if_single,
    checked_problem,
    refuse_triangular,
    symmetric_part,
)
from lqpbench.qp.errors import InputError, TooLargeError
from lqpbench.qp.matrices import Diagonal, LowRank
from lqpbench.qp.problem import QP

_Path = str | PathLike[str]

_MODELS = (".qps", ".mps", ".lp")
_SUFFIXES = (".mat", ".npz", *_MODELS, *(f"{suffix}.gz" for suffix in _MODELS))
_KINDS = ".mat, .npz, .qps, .mps or .lp"


@dataclass(frozen=True, eq=False)
class Problem:
    """One file's problem.

    Attributes:
        qp: p has one batch dimension; the rest have it or are shared. Q is symmetric. Each of Q, G
            and A is a coalesced COO tensor if the file holds it sparse (`dense_problem` undoes
            that). It is float64, unless the file is a recording.
        dtype: the dtype of a recorded call, which `qp` then has; None for other files.
        gradients: the inputs whose gradients a recorded call needed, which may be none at all;
            None for other files, which do not say.
        structured_Q: the `Diagonal` or `LowRank` that a recorded call passed. `qp.Q` is the same
            matrix: sparse for the first, and dense for the second.
        raised: the error that a recorded call raised, if it did.
    """

    qp: QP
    dtype: str | None = None
    gradients: tuple[str, ...] | None = None
    structured_Q: Diagonal | LowRank | None = None
    raised: str | None = None


@dataclass(frozen=True)
class Unreadable:
    """A file that holds no usable problem. `reason` names the file, the cause and the remedy."""

    reason: str
    too_large: bool = False


def find_problems(paths: Iterable[_Path]) -> dict[str, Path]:
    """The given files, and the problem files under the given folders, by name. Reads none.

    Raises `InputError` for a path that is missing, of another kind, or a folder without problems.
    """
    found: dict[str, Path] = {}
    files = {file.resolve(): file for path in paths for file in _files(Path(path).expanduser())}
    for file in files.values():
        stem = file.name[: -len(_suffix(file))]
        name, copy = stem, 1
        while name in found:
            copy += 1
            name = f"{stem} ({copy})"
        found[name] = file
    return found


def load_problem(path: _Path) -> Problem | Unreadable:
    """One file's problem, as the file holds it, or the reason why there is none."""
    path = Path(path)
    try:
        return _load(path)
    except MemoryError as error:
        return Unreadable(f"{path}: {str(error) or 'it does not fit in memory.'}", too_large=True)
    except InputError as error:
        return Unreadable(f"{path}: {error}")


def dense_problem(qp: QP) -> QP:
    """`qp` without sparse tensors. Raises `TooLargeError` if that takes over 2 GiB."""
    inputs = qp.present()
    if not any(tensor.is_sparse for tensor in inputs.values()):
        return qp
    check_size(tensor.shape for tensor in inputs.values())
    return batched_if_single(QP(**{name: tensor.to_dense() for name, tensor in inputs.items()}))


def read_problem(path: _Path, *, sparse: bool = False) -> QP:
    """One file's `Problem.qp` in float64, and dense unless `sparse`. A bad file raises."""
    problem = load_problem(path)
    if isinstance(problem, Unreadable):
        raise (TooLargeError if problem.too_large else InputError)(problem.reason)
    qp = QP(**{name: tensor.double() for name, tensor in problem.qp.present().items()})
    try:
        return qp if sparse else dense_problem(qp)
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from None


def read_problems(paths: Iterable[_Path], *, sparse: bool = False) -> dict[str, QP]:
    """`read_problem` for every problem in the given files and folders, by name."""
    return {name: read_problem(path, sparse=sparse) for name, path in find_problems(paths).items()}


def _load(path: Path) -> Problem:
    stored, factors, call = _read(path)
    qp = checked_problem(blocks_from(stored), stored_names(stored))
    if call is None:
        refuse_triangular(qp.Q)
        return Problem(batched_if_single(qp._replace(Q=symmetric_part(qp.Q))))
    dtype = getattr(torch, call.dtype)
    inputs = qp._replace(Q=symmetric_part(qp.Q)).present()
    qp = QP(**{name: tensor.to(dtype) for name, tensor in inputs.items()})
    parts = [torch.from_numpy(part).to(dtype) for part in factors.values()]
    form = (LowRank if "F" in factors else Diagonal)(*parts) if parts else None
    return Problem(qp, call.dtype, call.gradients, form, call.raised)


def _read(path: Path) -> tuple[Arrays, Arrays, Call | None]:
    if fault := _fault_of(path):
        raise InputError(fault)
    suffix = _suffix(path)
    try:
        if suffix == ".npz":
            call = read_call(path)
            return *read_arrays(path), call
        return read_mat(path, select_names) if suffix == ".mat" else read_model(path), {}, None
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError("permission denied; make the file readable.") from None
    except Exception as error:  # the parsers raise a dozen types on damaged data
        raise InputError(
            f"it is damaged or not a {suffix} file ({error}); save or copy it again."
        ) from None


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        if fault := _fault_of(path):
            raise InputError(f"{path}: {fault}")
        return [path]
    files = [
        file
        for file in sorted(path.rglob("*"))
        if _suffix(file)
        and not file.is_dir()
        and not any(part.startswith(".") for part in file.relative_to(path).parts)
    ]
    if not files:
        raise InputError(f"{path}: the folder holds no {_KINDS} file; check the path.")
    return files


def _suffix(path: Path) -> str:
    return next((suffix for suffix in _SUFFIXES if path.name.lower().endswith(suffix)), "")


def _fault_of(path: Path) -> str | None:
    if not path.is_file():
        return "there is no such file; check the path."
    return None if _suffix(path) else f"only {_KINDS} files hold problems; convert it to one."
