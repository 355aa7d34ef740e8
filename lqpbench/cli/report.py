"""`lqpbench report`: rebuild HTML, Markdown and CSV from stored results."""

import argparse

from lqpbench.cli.options.values import path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders",
        nargs="+",
        type=path,
        metavar="DIR",
        help="the --out folder of a bench, verify or experiment run, or its results.json; "
        "the pages of several link to each other",
    )
    parser.add_argument(
        "--out",
        type=path,
        metavar="DIR",
        help="write here, not beside each results.json; several runs get a subfolder each, and "
        "a front page with their answers",
    )


def run(arguments: argparse.Namespace) -> int:
    from lqpbench.report.rebuild import rebuild

    for page in rebuild(arguments.folders, arguments.out):
        print(f"Wrote {page}")
    return 0
