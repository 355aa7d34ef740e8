"""`lqpbench compile`: compile the solver now, so that no first call has to."""

import argparse

from lqpbench.layer.compiled.kernel_sets import KERNEL_SETS
from lqpbench.native.library import KernelsUnavailableError, store_kernels
from lqpbench.qp.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--portable",
        action="store_true",
        help="for most processors of this family, as an image or a mixed cluster needs "
        "(default: for this processor alone, which is faster)",
    )


def run(arguments: argparse.Namespace) -> int:
    for purpose, (entries, lanes) in KERNEL_SETS.items():
        try:
            file = store_kernels(entries, lanes, arguments.portable)
        except KernelsUnavailableError as error:
            raise InputError(str(error)) from error
        if file is None:
            raise InputError("no cache folder is writable; set NUMBA_CACHE_DIR to one that is.")
        print(f"{purpose}: {file}")
    return 0
