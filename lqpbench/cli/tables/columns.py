"""Tables for the terminal."""

from collections.abc import Callable, Sequence


def align(
    table: Sequence[Sequence[str]], justify: Callable[[str, int], str] = str.ljust
) -> list[str]:
    """The table's lines. The first column is flush left, and `justify` pads the others."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ("  ".join([name.ljust(first), *map(justify, rest, widths)]) for name, *rest in table)
    return [line.rstrip() for line in lines]
