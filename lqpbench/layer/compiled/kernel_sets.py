"""Every set of kernels that the layer may load, for compiling ahead of time."""

from lqpbench.layer.dense import engine as dense
from lqpbench.layer.sparse import engine as sparse
from lqpbench.layer.structure import call as presolve
from lqpbench.layer.training.barrier import compiled as smoothing

# What each is for, with the arguments of `load_kernels`.
KERNEL_SETS: dict[str, tuple[tuple[str, ...], int]] = {
    "dense route": (dense.ENTRIES, 1),
    "presolve": (presolve.ENTRIES, 1),
    "sparse route, one member at a time": (sparse.ENTRIES, 1),
    "sparse route, members side by side": (sparse.ENTRIES, sparse.WIDE),
    "smoothing, one member at a time": (smoothing.ENTRIES, 1),
    "smoothing, members side by side": (smoothing.ENTRIES, sparse.WIDE),
}
