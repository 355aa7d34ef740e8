"""Every set of kernels that the layer may load, for compiling ahead of time."""

from lqpbench.layer.dense import engine as dense

# What each is for, with the arguments of `load_kernels`.
KERNEL_SETS: dict[str, tuple[tuple[str, ...], int]] = {
    "dense route": (dense.ENTRIES, 1),
}
