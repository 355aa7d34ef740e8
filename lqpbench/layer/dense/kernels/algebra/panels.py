"""Passes over four rows of a triangle at once, which keep the vector units busy on short rows.

A triangle's first n % 4 rows are taken singly, so that what lies to the right of each panel's
diagonal block is a whole number of `quads`, and the loops need no remainder.
"""

from lqpbench.native.language import primitive
from lqpbench.native.structs import Doubles


@primitive
def panel_dots(out: Doubles, row: Doubles, step: int, shrink: int, x: Doubles, quads: int) -> None:
    """out[i] = row i . x. Rows are `step` apart, and `shrink` less from each to the next."""
    second, third, fourth = row + step, row + (2 * step - shrink), row + 3 * (step - shrink)
    a, b, c, d = 0.0, 0.0, 0.0, 0.0
    for j in range(4 * quads):
        a += row[j] * x[j]
        b += second[j] * x[j]
        c += third[j] * x[j]
        d += fourth[j] * x[j]
    out[0], out[1], out[2], out[3] = a, b, c, d


@primitive
def panel_add(
    target: Doubles, sign: float, factors: Doubles, row: Doubles, step: int, shrink: int, quads: int
) -> None:
    """target += sign * the sum of factors[i] * row i, with rows laid out as in `panel_dots`."""
    second, third, fourth = row + step, row + (2 * step - shrink), row + 3 * (step - shrink)
    a, b, c, d = sign * factors[0], sign * factors[1], sign * factors[2], sign * factors[3]
    for j in range(4 * quads):
        target[j] += a * row[j] + b * second[j] + c * third[j] + d * fourth[j]
