"""Products with K = [I; C], and the matrix Q + K' diag(penalty) K of both splitting methods."""

from math import sqrt

from lqpbench.layer.dense.kernels.algebra.cholesky import factor_packed
from lqpbench.layer.dense.kernels.algebra.vectors import add_multiple, copy, dot
from lqpbench.layer.dense.kernels.systems.pool import borrow_pool
from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import kernel
from lqpbench.native.lapack import add_column_products
from lqpbench.native.structs import Doubles


@kernel
def extend(w: Work, vector: Doubles) -> None:
    """Turn x, the first n entries, into Kx."""
    n = w.n
    for i in range(w.rows):
        vector[n + i] = dot(w.C + i * n, vector, n)


@kernel
def fold(w: Work, vector: Doubles) -> None:
    """Put K' vector in the first n entries."""
    n = w.n
    for i in range(w.rows):
        if vector[n + i] != 0:
            add_multiple(vector, vector[n + i], w.C + i * n, n)


@kernel
def factor_penalised(w: Work) -> bool:
    """Factor into H_packed. Rounding or a barely indefinite Q is met by raising the diagonal."""
    n, count, lift = w.n, 0, 1e-15
    weighted = borrow_pool(w)
    for i in range(w.rows):
        if w.penalty[n + i] > 0:
            root, target, row = sqrt(w.penalty[n + i]), weighted + count * n, w.C + i * n
            for j in range(n):
                target[j] = root * row[j]
            count += 1
    while lift < 1:
        for i in range(n):
            copy(w.H + i * (n + 1), w.Q + i * (n + 1), n - i)
        if count:
            add_column_products(w.H, n, weighted, count)
        for i in range(n):
            entry = w.H[i * (n + 1)] + w.penalty[i]
            w.H[i * (n + 1)] = abs(entry) * (1 + lift)
        if factor_packed(w, w.H_packed, w.H, n) > 0:
            return True
        lift *= 100
    return False
