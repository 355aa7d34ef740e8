"""The pool: rows of C U^-1, which hold for as long as H's factor does."""

from lqpbench.layer.dense.workspace import Work
from lqpbench.native.language import kernel, primitive
from lqpbench.native.structs import Doubles


@kernel
def empty_pool(w: Work) -> None:
    w.pool_count = 0
    for i in range(w.rows):
        w.pool_slot[i] = -1


@primitive
def borrow_pool(w: Work) -> Doubles:
    """Its memory, for other rows. The next active set is then factored afresh."""
    w.factor_reusable = False
    return w.pool
