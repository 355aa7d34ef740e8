"""Checked types for the values of flags."""

import argparse
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any


def list_of(parse: Callable[[str], Any], metavar: str) -> dict[str, Any]:
    """The options of a flag that takes values apart by commas or spaces, and keeps each once."""

    class Collect(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, words: Any, flag: Any = None) -> None:
            try:
                values = [
                    parse(part.strip()) for part in ",".join(words).split(",") if part.strip()
                ]
            except argparse.ArgumentTypeError as error:
                raise argparse.ArgumentError(self, str(error)) from None
            if not values:
                raise argparse.ArgumentError(self, "expected at least one value")
            earlier = getattr(namespace, self.dest) or []
            setattr(namespace, self.dest, list(dict.fromkeys(earlier + values)))

    return {"action": Collect, "nargs": "+", "metavar": metavar}


def number(parse: Callable[[str], Any], fits: Callable[[Any], bool], wanted: str) -> Any:
    """An argparse type that refuses what does not fit, and says what is `wanted`."""

    def convert(text: str) -> Any:
        try:
            if fits(value := parse(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, not {text!r}")

    return convert


def path(text: str) -> Path:
    """A shell leaves the tilde of `--out=~/runs` as it is."""
    return Path(os.path.expanduser(text))


count = number(int, lambda value: value >= 1, "a whole number of at least 1")
seed = number(int, lambda value: 0 <= value < 2**63, "a whole number from 0 to 2^63 - 1")
positive = number(float, lambda value: 0 < value < math.inf, "a positive, finite number")


# The keywords of an option that takes several paths, and may be repeated.
PATHS: dict[str, Any] = {"nargs": "+", "action": "extend", "type": path, "metavar": "PATH"}
