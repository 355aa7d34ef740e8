"""A child process that takes its layer from one source tree, and measures it with this code."""

import os
import sys
from pathlib import Path

from lqpbench.bench.gate.trees import Tree
from lqpbench.bench.measuring.inputs import refusal
from lqpbench.bench.measuring.worker import Worker
from lqpbench.bench.measuring.workload import Workload

# When the tree is lqpbench's own, these modules stay as loaded: the same code measures both.
_HARNESS = ("lqpbench.bench", "lqpbench.adapters.protocol", "lqpbench.processes")
_INSTALLED = "site-packages"


class TreeWorker(Worker):
    def __init__(self, layer: str, tree: Tree) -> None:
        self._tree = tree
        _enter(tree)
        self._loaded_before = set(sys.modules)
        super().__init__(layer)

    def refusal(self, workload: Workload) -> str | None:
        if self._adapter.version() is None:
            return f"not installed; run: {self._adapter.install_hint()}"
        return refusal(self._adapter, workload)

    def origins(self) -> tuple[list[str], list[str]]:
        """The files that the layer has loaded from this tree, and those from the working tree."""
        modules = [sys.modules[name] for name in sys.modules.keys() - self._loaded_before]
        names = [getattr(module, "__dict__", {}).get("__file__") for module in modules]
        files = [Path(name) for name in names if isinstance(name, str)]
        files = [file.resolve() for file in files if _INSTALLED not in file.parts]
        sources = [file for file in files if _is_source(file, self._tree) and file.is_file()]
        own = {file for file in sources if file.is_relative_to(self._tree.folder)}
        return sorted(map(str, own)), sorted(str(file) for file in sources if file not in own)


def _enter(tree: Tree) -> None:
    """Make the tree answer every import that the working tree would."""

    def moved(path: Path) -> Path:
        return tree.folder / path.relative_to(tree.repository)

    start = Path.cwd().resolve()
    entries = [start, tree.repository, tree.repository / "src", *map(Path, sys.path)]
    inside = [entry.resolve() for entry in entries if _is_source(entry.resolve(), tree)]
    outside = [entry for entry in sys.path if not _is_source(Path(entry).resolve(), tree)]
    sys.path[:] = [*dict.fromkeys(str(moved(entry)) for entry in inside), *outside]
    os.chdir(moved(start))
    if (tree.folder / "lqpbench" / "__init__.py").is_file():
        for name in list(sys.modules):
            if name.partition(".")[0] == "lqpbench" and not name.startswith(_HARNESS):
                del sys.modules[name]


def _is_source(path: Path, tree: Tree) -> bool:
    """Whether it is in the repository, and not in a Python environment that is kept there."""
    if path.is_relative_to(tree.folder) and tree.folder != tree.repository:
        return True
    environments = [Path(prefix).resolve() for prefix in (sys.prefix, sys.base_prefix)]
    kept_there = [each for each in environments if not tree.repository.is_relative_to(each)]
    installed = _INSTALLED in path.parts or any(map(path.is_relative_to, kept_there))
    return path.is_relative_to(tree.repository) and not installed
