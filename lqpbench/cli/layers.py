"""`lqpbench layers`: the layers, with versions and capabilities."""

import argparse

from lqpbench.adapters.protocol import Adapter
from lqpbench.adapters.registry import get_adapter, layer_names
from lqpbench.cli.tables.columns import align
from lqpbench.qp.errors import InputError

_HEADER = ("layer", "version", "inputs", "gradients", "dtypes", "infinite bounds", "shared inputs")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "layers",
        nargs="*",
        metavar="LAYER",
        help="a name or module:callable (default: every registered layer)",
    )


def run(arguments: argparse.Namespace) -> int:
    rows, notes = [_HEADER], []
    for name in arguments.layers or layer_names():
        try:
            adapter = get_adapter(name)
        except InputError as error:
            if arguments.layers:
                raise
            notes.append(str(error))  # one broken plug-in must not hide the rest
            continue
        rows.append(_row(adapter))
        if adapter.version() is None:
            notes.append(f"To install {name}: {adapter.install_hint()}")
    print(*align(rows), sep="\n")
    if notes:
        print("", *notes, sep="\n")
    return 0


def _row(adapter: Adapter) -> tuple[str, str, str, str, str, str, str]:
    can = adapter.capabilities
    return (
        adapter.name,
        adapter.version() or "not installed",
        " ".join(can.inputs),
        "all" if can.gradients == can.inputs else " ".join(can.gradients) or "none",
        " ".join(can.dtypes),
        "yes" if can.infinite_bounds else "no",
        "yes" if can.shared_inputs else "no",
    )
