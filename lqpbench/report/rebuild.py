"""Reports of several stored runs, rebuilt in place or gathered under one front page."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lqpbench.bench.stored.results import FILE_NAME, load_results
from lqpbench.qp.errors import InputError
from lqpbench.report.pages.document import Block, Heading, Link, Page, Paragraph
from lqpbench.report.write import page_for, refuse_strangers_files, write_page

# What reading a row or a setting raises when it is absent or of the wrong kind.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)


def rebuild(sources: Sequence[Path], out: Path | None) -> list[Path]:
    """Write each run's report, and return the pages. All are read before any is written."""
    files = [source / FILE_NAME if source.is_dir() else source for source in sources]
    pages = {file: _load_page(file) for file in {file.resolve(): file for file in files}.values()}
    if out is None:
        folders = [file.parent for file in pages]
    else:
        folders = [out] if len(pages) == 1 else [out / name for name in _names(list(pages))]
    gathered = out is not None and len(pages) > 1
    for file, folder in zip(pages, folders, strict=True):
        _refuse_another_runs_folder(folder, file)
    if out and gathered:
        _refuse_another_runs_folder(out, None)
    written = []
    for page, folder in zip(pages.values(), folders, strict=True):
        others = [Link("All the answers", "..")] if gathered else []
        written.append(write_page(replace(page, others=others + _links(folder, folders)), folder))
    if out and gathered:
        written.append(write_page(_front_page(list(pages.values()), folders), out))
    return written


def _load_page(file: Path) -> Page:
    results = load_results(file)
    try:
        return page_for(results)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{file} is damaged: a row or a setting is not as `lqpbench {results.kind}` stores it "
            f"({error!r}). Restore it from a copy, or measure again."
        ) from error


def _links(folder: Path, folders: Sequence[Path]) -> list[Link]:
    """From `folder` to each of the others; Windows has no relative path to another drive."""
    own, places = folder.resolve(), [other.resolve() for other in folders]
    return [
        Link(place.name, Path(os.path.relpath(place, own)).as_posix())
        for place in places
        if place != own and place.drive == own.drive
    ]


def _names(files: Sequence[Path]) -> list[str]:
    """Each run's folder name, numbered if several share one."""
    names = [file.resolve().parent.name for file in files]
    if len(set(names)) == len(names):
        return names
    return [f"{number}-{name}" for number, name in enumerate(names, start=1)]


def _refuse_another_runs_folder(folder: Path, file: Path | None) -> None:
    refuse_strangers_files(folder)
    own = folder / FILE_NAME
    if own.is_file() and not (file and own.read_bytes() == file.read_bytes()):
        raise InputError(
            f"{folder} holds other results, whose report this would replace; choose another --out."
        )


def _front_page(pages: Sequence[Page], folders: Sequence[Path]) -> Page:
    blocks: list[Block] = []
    for page, folder in zip(pages, folders, strict=True):
        blocks += [Heading(page.title), Paragraph(page.subtitle, "muted"), *page.opening()]
        blocks.append(Link(f"The whole report: {folder.name}", folder.name))
    return Page("lqpbench reports", f"The answers of {len(pages)} runs.", blocks)
