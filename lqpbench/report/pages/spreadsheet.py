"""Records as CSV in which no text can act as a spreadsheet formula."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@")


def render_csv(records: Sequence[Mapping[str, Any]]) -> str:
    """A nested mapping becomes columns named `outer.inner`, and a list becomes JSON."""
    flat = [_flatten(record) for record in records]
    columns = list(dict.fromkeys(name for record in flat for name in record))
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(map(_field, columns))
    writer.writerows([_field(record.get(name)) for name in columns] for record in flat)
    return file.getvalue()


def _flatten(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in record.items():
        if isinstance(value, Mapping):
            flat.update(_flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def _field(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
