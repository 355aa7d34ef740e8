"""Finding and reading one side of the gate: our results or asv's, in a file or a folder."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lqpbench.bench.gate.figures import Benchmark, ResultSet
from lqpbench.bench.gate.from_asv import FORMAT_VERSION, asv_benchmarks
from lqpbench.bench.gate.from_bench import bench_benchmarks
from lqpbench.bench.stored.results import FILE_NAME, MAX_FILE_BYTES, load_results
from lqpbench.qp.errors import InputError

_NOT_ASV_RESULTS = ("machine.json", "benchmarks.json")


def load_set(path: Path) -> ResultSet:
    """A results file, a folder with `results.json` in it or below it, or one of asv's files."""
    if not path.exists():
        raise InputError(
            f"there is no file or folder {path}; give stored results, or pass --git to compare "
            "commits."
        )
    files = _files_in(path) if path.is_dir() else [path]
    if document := _asv_document(files[0]):
        return ResultSet("asv", _from_asv(files[0], document))
    benchmarks: dict[str, Benchmark] = {}
    for file in files:
        results = load_results(file)
        if not results.complete:
            raise InputError(
                f"{file} is from a run that did not reach its end, so cases would go unjudged; "
                "run its command again, which resumes it."
            )
        try:
            _add(benchmarks, bench_benchmarks(results))
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
    return ResultSet("lqpbench", benchmarks)


def _files_in(folder: Path) -> list[Path]:
    if (folder / FILE_NAME).exists():
        return [folder / FILE_NAME]
    if ours := sorted(folder.rglob(FILE_NAME)):
        return ours
    machines = [file.parent for file in folder.rglob("machine.json")] or [folder]
    files = sorted(file for machine in machines for file in machine.glob("*.json"))
    files = [file for file in files if file.name not in _NOT_ASV_RESULTS]
    if not files:
        raise InputError(f"{folder} holds no results; give the --out folder of `lqpbench bench`.")
    if len(files) > 1:
        raise InputError(
            f"{folder} holds {len(files)} result files; name the one to use, such as {files[0]}."
        )
    return files


def _asv_document(file: Path) -> dict[str, Any] | None:
    """None unless it is asv's. What is wrong with any other file, `load_results` says."""
    try:
        document = None if file.stat().st_size > MAX_FILE_BYTES else json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    return document if isinstance(document, dict) and "commit_hash" in document else None


def _from_asv(file: Path, document: dict[str, Any]) -> dict[str, Benchmark]:
    if (version := document.get("version")) != FORMAT_VERSION:
        raise InputError(
            f"{file} has asv's format version {version}, and lqpbench reads {FORMAT_VERSION}; "
            "run `asv update` if it is older, or upgrade lqpbench if it is newer."
        )
    try:
        return dict(asv_benchmarks(document))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{file} is a damaged asv result file ({error!r}); run `asv run` for its commit again."
        ) from None


def _add(benchmarks: dict[str, Benchmark], more: Iterable[tuple[str, Benchmark]]) -> None:
    for name, benchmark in more:
        if name in benchmarks:
            raise InputError(f"{name} was measured twice; give a folder that holds it only once.")
        benchmarks[name] = benchmark
