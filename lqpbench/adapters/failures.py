"""A library's own failure statuses as an exception."""

from lqpbench.qp.errors import SolveError


def raise_if_failed(library: str, statuses: list[str], accepted: tuple[str, ...]) -> None:
    """Raise if any member's status, in the library's own words, is not an accepted one."""
    failed = [member for member, status in enumerate(statuses) if status not in accepted]
    if failed:
        raise SolveError(
            f"{library} reports {statuses[failed[0]]} for member {failed[0]} "
            f"({len(failed)} of {len(statuses)} failed)"
        )
