"""Cholesky's method, H = U'U, in either precision.

U is built in strips of columns, each one cache line wide and contiguous, so that a tile stays in
registers while all the rows above it stream past: eight rows of two strips if the processor has
room, and else four rows of one. The matrix is padded at its start to a whole number of strips, and
the indices here count that padding.
"""

from collections.abc import Callable
from math import sqrt
from typing import Any, TypeVar

from lqpbench.native.language import in_precision, primitive
from lqpbench.native.lines import (
    copy_line,
    less,
    line_at,
    line_length,
    prefetch,
    put_line,
    tile_update,
    times,
)
from lqpbench.native.structs import Doubles, Singles
from lqpbench.native.target import MANY_REGISTERS

_Reals = TypeVar("_Reals", Singles, Doubles)
# Up to this size the strips stay in the cache.
_CACHED = 1024
_TILE = 8
_subtract_from_one, _subtract_from_two = (tile_update(_TILE, strips) for strips in (1, 2))


@primitive
def strip_start(column: int, width: int) -> int:
    """Where the strip that begins at `column` lies. It holds rows 0 to column + width."""
    return column * (column + width) >> 1


def _load_strip(strip: _Reals, column: int, H: Doubles, n: int, diagonal: Doubles) -> None:
    width = line_length(strip)
    padding = -n % width
    for i in range((padding - padding % 4) * width, padding * width):
        strip[i] = 0.0
    for i in range(padding, column):
        copy_line(strip + i * width, H + ((i - padding) * n + column - padding))
    # H's lower triangle may hold anything.
    for i in range(max(column, padding), column + width):
        row, source = strip + (i * width - column), H + ((i - padding) * n - padding)
        for j in range(column, column + width):
            row[j] = source[j] if j > i else 0.0
        row[i] = diagonal[i - padding]


def _eliminate(
    strips: _Reals, column: int, start: int, done: int, n: int, inverses: Doubles
) -> bool:
    """Turn eight rows from `start` of the strip at `column` from H into U. The rows above `done`
    have been taken from them already. False if a pivot is not positive."""
    width = line_length(strips)
    strip, padding = strips + strip_start(column, width), -n % width
    for i in range(max(start, padding - padding % 4), start + _TILE, 4):
        offset, rows = i % width, strip + i * width
        left = strips + (strip_start(i - offset, width) + offset)
        a, b = line_at(rows), line_at(rows + width)
        c, d = line_at(rows + 2 * width), line_at(rows + 3 * width)
        # The groups of four rows that read one strip each fetch a part of the next.
        ahead = strips + (strip_start(i - offset + width, width) + offset * i)
        for k in range(done, i):
            if not MANY_REGISTERS and n > _CACHED:
                prefetch(ahead + 4 * k)
            above, by = line_at(strip + k * width), left + k * width
            a, b = less(a, by[0], above), less(b, by[1], above)
            c, d = less(c, by[2], above), less(d, by[3], above)
        # Each turn finishes row `a`, and takes it from those below.
        for k in range(i, i + 4):
            row, by = strip + k * width, left + (k * width + k - i)
            if k >= max(column, padding):
                put_line(row, a)
                if not by[0] > 0:
                    return False
                inverses[k - padding] = 1 / sqrt(by[0])
            if k >= padding:
                a = times(inverses[k - padding], a)
                put_line(row, a)
                b, c, d = less(b, by[1], a), less(c, by[2], a), less(d, by[3], a)
            a, b, c = b, c, d
    return True


def _factor_in(reals: type) -> Callable[[Any, Doubles, int, Doubles], bool]:
    load_strip, eliminate = in_precision(_load_strip, reals), in_precision(_eliminate, reals)

    def factor(strips: _Reals, H: Doubles, n: int, diagonal: Doubles) -> bool:
        """Factor the upper triangle of H (n, n), with `diagonal` in place of its own.

        Leaves the inverse of U's diagonal in `diagonal`. False if a pivot is not positive.
        """
        width = line_length(strips)
        padding = -n % width
        # Strips go in pairs. An odd one out is the first, which is the shortest.
        for second in range(width if (n + padding) // width % 2 == 0 else 0, n, 2 * width):
            first = max(second - width, 0)
            one, other = strips + strip_start(first, width), strips + strip_start(second, width)
            for column in range(first, second + 1, width):
                load_strip(strips + strip_start(column, width), column, H, n, diagonal)
            for i in range(padding & -_TILE, second + width, _TILE):
                done, offset = padding, i % width
                if MANY_REGISTERS and i > padding:
                    done, left = i, strips + (strip_start(i - offset, width) + offset)
                    if i < second:
                        _subtract_from_two(one, other, left, padding, i)
                    else:
                        _subtract_from_one(other, other, left, padding, i)
                if i < second and not eliminate(strips, first, i, done, n, diagonal):
                    return False
                if not eliminate(strips, second, i, done, n, diagonal):
                    return False
        return True

    return in_precision(factor, reals)


factor_in_single, factor_in_double = _factor_in(Singles), _factor_in(Doubles)
