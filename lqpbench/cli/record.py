"""`lqpbench record`: run a script as `python` would, and keep a sample of its QPs."""

import argparse
import builtins
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

from lqpbench.cli.options import values
from lqpbench.qp.errors import InputError
from lqpbench.recording.recorder import DEFAULT_CALLS, DEFAULT_MEGABYTES, record

_INTERRUPTED = 130


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=values.path, required=True, metavar="DIR", help="the folder for the QPs"
    )
    parser.add_argument(
        "--max-calls",
        type=values.count,
        default=DEFAULT_CALLS,
        metavar="N",
        help="keep at most this many calls (default: %(default)s)",
    )
    parser.add_argument(
        "--max-megabytes",
        type=values.positive,
        default=DEFAULT_MEGABYTES,
        metavar="MB",
        help="keep the folder under this size (default: %(default)g)",
    )
    parser.add_argument(
        "script",
        nargs=argparse.REMAINDER,
        metavar="SCRIPT [ARGS...]",
        help="a Python file, and its own arguments",
    )


def run(arguments: argparse.Namespace) -> int:
    words = arguments.script[arguments.script[:1] == ["--"] :]
    if not words or not Path(words[0]).is_file():
        cause = f"there is no file {words[0]}" if words else "no script was given"
        raise InputError(f"{cause}; run lqpbench record --out DIR train.py [ARGS...].")
    limits = {"max_calls": arguments.max_calls, "max_megabytes": arguments.max_megabytes}
    with record(arguments.out, **limits):
        return _run_as_main(words)


def _run_as_main(words: list[str]) -> int:
    """`runpy` would put `__main__` back before the script's threads and exit handlers have run."""
    path = Path(words[0]).absolute()
    main, loader = ModuleType("__main__"), SourceFileLoader("__main__", str(path))
    vars(main).update(__file__=str(path), __loader__=loader, __builtins__=builtins)
    sys.argv, sys.modules["__main__"] = words, main
    sys.path[: not sys.flags.safe_path] = [str(path.resolve().parent)]
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(main))
    except (Exception, KeyboardInterrupt) as error:
        trace = error.__traceback__ and error.__traceback__.tb_next
        sys.excepthook(type(error), error.with_traceback(trace), trace)
        return _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
    return 0
