"""The stored format, `results.json`, shared by `bench`, `verify` and `experiment`."""

import json
import math
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from lqpbench.qp.errors import InputError

FORMAT_VERSION = 2
FILE_NAME = "results.json"
_KINDS = ("bench", "verify", "experiment")
MAX_FILE_BYTES = 1 << 30

Row = dict[str, Any]


@dataclass(kw_only=True)
class Results:
    """One run. docs/results-format.md describes each key.

    Attributes:
        units: the names of the finished units of work, which a resumed run leaves out.
        complete: whether the run reached its end.
        extra: further top-level keys of the file.
    """

    kind: str
    environment: dict[str, Any]
    settings: dict[str, Any]
    seeds: list[int]
    rows: list[Row] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    complete: bool = False
    command: str = ""
    started: str = ""
    extra: dict[str, Any] = field(default_factory=dict)


_KEYS = [entry.name for entry in fields(Results) if entry.name != "extra"]
_CONTAINERS = {"environment": dict, "settings": dict, "seeds": list, "rows": list, "units": list}
_TYPES = {"kind": str, "complete": bool, "command": str, "started": str, **_CONTAINERS}


def save_results(results: Results, folder: Path) -> None:
    """Write `folder/results.json`, all or nothing."""
    document = {
        "format_version": _oldest_format(results),
        **{key: getattr(results, key) for key in _KEYS},
    }
    text = json.dumps(as_json({**results.extra, **document}), indent=1, allow_nan=False)
    write_atomically(folder / FILE_NAME, text + "\n")


def load_results(path: str | Path) -> Results:
    """Read a results file, or the one in a folder. Raises `InputError` if it cannot be used."""
    path = Path(path)
    if path.is_dir():
        path /= FILE_NAME
    document = _read_document(path)
    version = document.pop("format_version", None)
    if type(version) is not int or version < 1:
        raise _damaged(path, "it has no valid 'format_version'")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this lqpbench reads up to "
            f"{FORMAT_VERSION}; upgrade lqpbench."
        )
    for key, expected in _TYPES.items():
        if not isinstance(document.get(key), expected):
            raise _damaged(path, f"{key!r} is missing or is not a {expected.__name__}")
    if document["kind"] not in _KINDS:
        raise _damaged(path, f"its kind is {document['kind']!r}, not one of {', '.join(_KINDS)}")
    if not all(isinstance(row, dict) for row in document["rows"]):
        raise _damaged(path, "a row is not an object")
    if not all(isinstance(unit, str) for unit in document["units"]):
        raise _damaged(path, "a unit's name is not a string")
    known = {key: document.pop(key) for key in _KEYS}
    return Results(**known, extra=document)


def as_json(value: Any) -> Any:
    """`value` as strict JSON will give it back: lists for tuples, None for NaN and infinities."""
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if hasattr(value, "tolist"):
        return as_json(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_atomically(path: Path, text: str) -> None:
    """Replace `path` with `text`. If that fails, the earlier file stays whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise InputError(
            f"cannot write {path}: {error.strerror}. What was stored before is intact; "
            "free some space or fix the permissions, then run the same command again."
        ) from None


def _oldest_format(results: Results) -> int:
    """Version 2 allows rows that readers of version 1 would take for damaged."""
    is_new = (
        row.get("status") == "unreadable" or 0 in row.get("backward_seconds", ())
        for row in results.rows
    )
    return 2 if results.kind == "bench" and any(is_new) else 1


def _read_document(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than 1 GiB, the limit for a results file.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; give a folder that was a command's --out."
        ) from None
    try:
        document = json.loads(content, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise _damaged(path, f"it is not valid JSON ({error})") from None
    if not isinstance(document, dict):
        raise _damaged(path, "it does not hold a JSON object")
    return document


def _refuse_constant(name: str) -> None:
    raise ValueError(f"it holds {name}")


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged, or is not an lqpbench results file: {cause}. "
        "Restore it from a copy, or measure again with another --out."
    )
