"""The `lqpbench` command. Each subcommand's module has `add_arguments` and `run`."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper

from lqpbench import __version__
from lqpbench.qp.errors import InputError

_COMMANDS = {
    "bench": "time QP layers, and measure their memory and error",
    "verify": "check a layer's solutions and gradients",
    "record": "run a script, and keep a sample of the QPs that it solves",
    "experiment": "run one of the paper's learning experiments",
    "report": "rebuild HTML, Markdown and CSV from stored results",
    "gate": "compare two sets of results, and fail on a regression",
    "layers": "list the layers, with versions and capabilities",
    "compile": "compile the solver now, so that no first call has to",
}
_USAGE_ERROR = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if isinstance(sys.stdout, TextIOWrapper):
        # A Windows code page cannot write every name that a user's file holds.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = _parser(words[0] if words else None).parse_args(words)
    try:
        return arguments.run(arguments)
    except InputError as error:
        print(f"lqpbench {arguments.command}: error: {error}", file=sys.stderr)
        return _USAGE_ERROR
    except KeyboardInterrupt:
        print(f"\nlqpbench {arguments.command}: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lqpbench", description="Benchmark and verify differentiable QP layers."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"lqpbench.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser
