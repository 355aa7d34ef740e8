"""Stored results to files: `index.html`, `report.md` with its pictures, and `report.csv`."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

from lqpbench.bench.stored.results import FILE_NAME, Results, write_atomically
from lqpbench.bench.stored.store import refuse_to_overwrite_a_report
from lqpbench.qp.errors import InputError
from lqpbench.report.pages import markdown
from lqpbench.report.pages.document import Page, Paragraph
from lqpbench.report.pages.html import render_html
from lqpbench.report.pages.pictures import render_png
from lqpbench.report.pages.provenance import provenance
from lqpbench.report.pages.spreadsheet import render_csv

_UNFINISHED = Paragraph("This run did not reach its end; its command resumes it.", "warn")
_OUR_PAGE = b'<meta name="generator" content="lqpbench">'


def write_report(results: Results, folder: Path) -> Path:
    """Write every form of the report into `folder`, and return the path of `index.html`."""
    return write_page(page_for(results), folder)


def page_for(results: Results) -> Page:
    """What `build_page` in this folder's module `KIND.page` makes, and the provenance."""
    page = import_module(f"lqpbench.report.{results.kind}.page").build_page(results)
    answer = page.opening()
    notice = [] if results.complete else [_UNFINISHED]
    return replace(
        page,
        blocks=[*answer, *notice, *page.blocks[len(answer) :], *provenance(results)],
        records=results.rows if page.records is None else page.records,
    )


def refuse_strangers_files(folder: Path) -> None:
    """A report replaces only the report of the results beside it, or a page that we wrote."""
    page = folder / "index.html"
    if not ((folder / FILE_NAME).exists() or (page.is_file() and _OUR_PAGE in page.read_bytes())):
        refuse_to_overwrite_a_report(folder)


def write_page(page: Page, folder: Path) -> Path:
    pictures = [render_png(plot) for plot in page.plots()]
    names = [f"report-{number:02}.png" for number in range(1, len(pictures) + 1)]
    texts = {
        "index.html": render_html(page, pictures),
        markdown.FILE_NAME: markdown.render_markdown(page, names),
        **({} if page.records is None else {"report.csv": render_csv(page.records)}),
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for earlier in folder.glob("report-[0-9][0-9].png"):
            earlier.unlink()
        for name, picture in zip(names, pictures, strict=True):
            (folder / name).write_bytes(picture)
    except OSError as error:
        raise InputError(
            f"cannot write the report into {folder}: {error.strerror}; free some space, or "
            "rebuild it elsewhere with `lqpbench report DIR --out OTHER`."
        ) from None
    for name, text in texts.items():
        # A file name that is not valid Unicode leaves lone surrogates in the results.
        write_atomically(folder / name, text.encode(errors="replace").decode())
    return folder / "index.html"
