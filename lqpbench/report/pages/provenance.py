"""The end of every page: the command, the settings, the machine and the versions."""

from typing import Any

from lqpbench.bench.stored.results import Results
from lqpbench.report.pages.document import Block, Code, Heading, Table

_LISTED_ITEMS = 20
_SHOWN_ABOVE = ("data", "notes")


def provenance(results: Results) -> list[Block]:
    facts = {
        "started": results.started,
        **results.environment,
        **_machines(results),
        "settings": {k: value for k, value in results.settings.items() if k not in _SHOWN_ABOVE},
        "seeds": results.seeds,
    }
    return [
        Heading("This run", 3),
        *([Code(results.command)] if results.command else []),
        Table(["what", "value"], [[name, _words(value)] for name, value in facts.items()]),
    ]


def _machines(results: Results) -> dict[str, Any]:
    """Where the rows were measured: on Dask, `environment` describes the commanding machine."""
    names = sorted({str(row["machine"]) for row in results.rows if row.get("machine")})
    facts: dict[str, Any] = {"machine": names} if names else {}
    if workers := results.extra.get("machines"):
        own = results.environment.get("hardware")
        facts["hardware"] = {name: workers.get(name, own) for name in names}
    return facts


def _entry(name: str, value: Any) -> str:
    is_nested = isinstance(value, dict) and value
    return f"{name} ({_words(value)})" if is_nested else f"{name}: {_words(value)}"


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return _listed([_entry(name, item) for name, item in value.items()], "; ")
    if isinstance(value, list):
        return _listed([_words(item) for item in value], ", ")
    return "none" if value is None else str(value)


def _listed(items: list[str], separator: str) -> str:
    rest = [f"and {len(items) - _LISTED_ITEMS} more"] if len(items) > _LISTED_ITEMS else []
    return separator.join([*items[:_LISTED_ITEMS], *rest]) or "none"
