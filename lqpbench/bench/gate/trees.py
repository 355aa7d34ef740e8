"""The source trees of commits in the repository around the current directory."""

import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from lqpbench.qp.errors import InputError

# Exports are kept, so that what a layer compiles in one is there for the next run.
_KEPT_EXPORTS = 4


@dataclass(frozen=True)
class Tree:
    """The files of a commit, or the working tree: `folder` stands in for `repository`."""

    label: str
    folder: Path
    repository: Path


def source_tree(revision: str | None) -> Tree:
    """The export of a commit, which lives in git's own folder; for None, the working tree."""
    outside = "the current directory is not in a git repository; run this in your layer's"
    repository = Path(_git("rev-parse", "--show-toplevel", failure=outside)).resolve()
    if revision is None:
        return Tree("working tree", repository, repository)
    commit = _git(
        *("rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}"),
        failure=f"{revision!r} is not a commit of this repository; check it, or fetch it",
    )
    folder = Path(_git("rev-parse", "--git-common-dir")).resolve() / "lqpbench" / commit
    try:
        if not folder.exists():
            _export(commit, repository, folder)
        folder.touch()
        _prune(folder.parent)
    except OSError as error:
        raise InputError(
            f"cannot export {revision} to {folder}: {error.strerror}; make room or fix permissions."
        ) from None
    return Tree(commit[:10], folder, repository)


def _export(commit: str, repository: Path, folder: Path) -> None:
    """Check out through an index of its own, which leaves the user's untouched."""
    folder.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        index, files = f"{scratch}/index", Path(scratch, "files")
        files.mkdir()
        _git("-C", str(repository), "read-tree", commit, index=index)
        _git("-C", str(repository), "checkout-index", "--all", f"--prefix={files}/", index=index)
        files.rename(folder)


def _prune(exports: Path) -> None:
    newest_first = sorted(exports.iterdir(), key=lambda path: path.stat().st_mtime, reverse=True)
    for stale in newest_first[_KEPT_EXPORTS:]:
        shutil.rmtree(stale)


def _git(*arguments: str, failure: str = "git failed", index: str | None = None) -> str:
    if not shutil.which("git"):
        raise InputError("comparing commits needs git, which is not on PATH; install it.")
    environment = os.environ | ({"GIT_INDEX_FILE": index} if index else {})
    done = subprocess.run(["git", *arguments], capture_output=True, text=True, env=environment)
    if done.returncode:
        raise InputError(f"{failure} (git: {' '.join(done.stderr.split())}).")
    return done.stdout.strip()
