"""The kernel that writes one member's gradient of a dense matrix, on every compiled route."""

from lqpbench.native.language import as_singles, strict_kernel
from lqpbench.native.structs import Doubles


@strict_kernel
def write_outer_products(
    tensor: Doubles,
    single: bool,
    member: int,
    height: int,
    width: int,
    a: Doubles,
    b: Doubles,
    c: Doubles,
    d: Doubles,
) -> None:
    """Write ab' + cd'. Unfused products keep Q's gradient exactly symmetric."""
    for i in range(height):
        first, second, start = a[i], c[i], (member * height + i) * width
        if single:
            singles = as_singles(tensor) + start
            for j in range(width):
                singles[j] = first * b[j] + second * d[j]
        else:
            doubles = tensor + start
            for j in range(width):
                doubles[j] = first * b[j] + second * d[j]
