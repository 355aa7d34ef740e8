"""What `lqpbench experiment` prints at its end."""

from lqpbench.bench.stored.results import Results
from lqpbench.cli.tables.columns import align
from lqpbench.experiments.rows import baseline_rows
from lqpbench.report.experiment import tables
from lqpbench.report.pages.document import Table


def summary(results: Results) -> str:
    sections = {
        "Time for one step": tables.time_table(results),
        "Relative gaps from lqp": tables.agreement_table(results),
    }
    if baseline_rows(results):
        sections["Out of sample, a year"] = tables.performance_table(results, with_paper=False)
    texts = [f"{title}\n{as_text(table)}" for title, table in sections.items() if table.rows]
    remarks = "\n".join([*tables.weeks_without_forecast(results), *tables.caveats(results)])
    return "\n\n".join([results.settings["data"], *texts, remarks]).rstrip()


def as_text(table: Table) -> str:
    lines = [[cell.text for cell in line] for line in table.cells()]
    return "\n".join(f"  {line}" for line in align(lines))
