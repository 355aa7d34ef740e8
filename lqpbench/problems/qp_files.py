"""Users' own problems: Maros-Meszaros `.mat` files and qpsolvers `.npz` files."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from lqpbench.problems.array_files import read_mat, read_npz
from lqpbench.problems.qp_arrays import problem_from, select_names
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP

_Path = str | PathLike[str]

_READERS = {".mat": read_mat, ".npz": read_npz}


def read_problems(paths: Iterable[_Path]) -> dict[str, QP]:
    """Read every problem in the given files and folders, by name."""
    return {name: read_problem(path) for name, path in find_problems(paths).items()}


def find_problems(paths: Iterable[_Path]) -> dict[str, Path]:
    """The given files, and the problem files under the given folders, by name. Reads none."""
    found: dict[str, Path] = {}
    files = {file.resolve(): file for path in paths for file in _files(Path(path).expanduser())}
    for file in files.values():
        name, copy = file.stem, 1
        while name in found:
            copy += 1
            name = f"{file.stem} ({copy})"
        found[name] = file
    return found


def read_problem(path: _Path) -> QP:
    """One file's problem in float64. p has one batch dimension; the rest have it or are shared."""
    path = Path(path)
    _check_file(path)
    try:
        stored = _READERS[path.suffix.lower()](path, select_names)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path}: permission denied; make the file readable.") from None
    except Exception as error:  # the parsers raise a dozen types on damaged data
        raise InputError(
            f"{path}: it is damaged or not a {path.suffix} file ({error}); save or copy it again."
        ) from None
    try:
        return problem_from(stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        _check_file(path)
        return [path]
    files = [
        file
        for file in sorted(path.rglob("*"))
        if file.suffix.lower() in _READERS
        and not file.is_dir()
        and not any(part.startswith(".") for part in file.relative_to(path).parts)
    ]
    if not files:
        raise InputError(f"{path}: the folder holds no .mat or .npz file; check the path.")
    return files


def _check_file(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file; check the path.")
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path}: only .mat and .npz files hold problems; convert it to one.")
