"""The end of every page: the command, the settings, the machine and the versions."""

from typing import Any

from lqpbench.bench.results import Results
from lqpbench.report.document import Block, Code, Heading, Table

_LISTED_ITEMS = 20


def provenance(results: Results) -> list[Block]:
    machines = {str(row["machine"]) for row in results.rows if row.get("machine")}
    facts = {
        "started": results.started,
        **results.environment,
        **({"machine": sorted(machines)} if machines else {}),
        "settings": results.settings,
        "seeds": results.seeds,
    }
    return [
        Heading("This run", 3),
        *([Code(results.command)] if results.command else []),
        Table(["what", "value"], [[name, _words(value)] for name, value in facts.items()]),
    ]


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return _listed([f"{name}: {_words(item)}" for name, item in value.items()], "; ")
    if isinstance(value, list):
        return _listed([_words(item) for item in value], ", ")
    return "none" if value is None else str(value)


def _listed(items: list[str], separator: str) -> str:
    rest = [f"and {len(items) - _LISTED_ITEMS} more"] if len(items) > _LISTED_ITEMS else []
    return separator.join([*items[:_LISTED_ITEMS], *rest]) or "none"
