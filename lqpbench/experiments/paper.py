"""The figures that Butler and Kwon report (arXiv 2112.07464, Tables 1 and 2)."""


def _table(**columns: tuple[float, float, float]) -> dict[str, dict[str, float]]:
    """By our names. `lqp` and `admm-fp` both answer to the paper's ADMM, and `qpth` to OptNet."""
    columns |= {"admm-fp": columns["lqp"]}
    keys = ("mean", "volatility", "sharpe")
    return {name: dict(zip(keys, values, strict=True)) for name, values in columns.items()}


PAPER_TABLES = {
    "max-sharpe": _table(
        equal_weight=(0.0950, 0.1950, 0.4872),
        ols=(0.2122, 0.2435, 0.8747),
        lqp=(0.2382, 0.1777, 1.3407),
        qpth=(0.2413, 0.1880, 1.2836),
    ),
    "min-variance": _table(
        equal_weight=(0.0950, 0.1950, 0.4872),
        ols=(0.0984, 0.1786, 0.5510),
        lqp=(0.1058, 0.1420, 0.7446),
        qpth=(0.1070, 0.1443, 0.7418),
    ),
}


def paper_speedup(n: int) -> int:
    """About how many times faster the paper's ADMM layer trained than OptNet."""
    return 5 if n < 500 else 10
