"""The problems that `bench` compares layers on, as jobs that can travel to another machine."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from lqpbench.bench.measuring.plan import PEER_TOL
from lqpbench.bench.measuring.workload import Workload
from lqpbench.bench.stored.environment import fingerprint
from lqpbench.bench.stored.rows import Case
from lqpbench.market.options import ReadOptions
from lqpbench.problems.generators import GENERATORS, inequality, paper
from lqpbench.problems.qp_files import find_problems, read_problem
from lqpbench.processes.child import total_memory
from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP

if TYPE_CHECKING:
    from lqpbench.market.history import History

SUITES = (*GENERATORS, "portfolio")
DEFAULT_SIZES = {"inequality": (10, 50, 100)} | dict.fromkeys(
    ("paper", "shared-q", "ill-conditioned"), (10, 50, 100, 250)
)

_DESCRIPTIONS = {
    "paper": "the paper's Experiment 1: a dense Q, a box and one equality",
    "inequality": "OptNet's random QPs, with n dense inequalities",
    "shared-q": "Experiment 1 with one Q and one A for the whole batch",
    "ill-conditioned": "Experiment 1 with a Q of condition number 1e6",
}
_MATRICES_A_MEMBER = {"inequality": 2, "shared-q": 0}
_VECTORS_A_MEMBER = 8
# The batch is held here and in a layer's process, beside its gradients.
_COPIES_OF_THE_BATCH = 3
_ORACLE_MATRICES = 12
_TINY = 4


@dataclass(frozen=True)
class Job:
    """One comparison. With `default_tols`, each layer gets `default_tol` and not the case's."""

    case: Case
    default_tols: bool
    load: Callable[[], Workload]


@dataclass(frozen=True)
class Suite:
    """Problems, and what a results file says of where they came from."""

    name: str
    problems: dict[Case, Callable[[], Workload]]
    data: str
    provenance: dict[str, Any] = field(default_factory=dict)

    def jobs(self, tols: Sequence[float | None]) -> dict[str, Job]:
        """Each problem at each tolerance, by name. None stands for the default tolerances."""
        return {
            f"{case.problem or self.name} n={case.n} tol={tol or 'default'}": Job(
                case._replace(tol=tol or PEER_TOL), tol is None, load
            )
            for case, load in self.problems.items()
            for tol in tols
        }


def generate(suite: str, n: int, batch: int, dtype: str = "float64", seed: int = 0) -> Workload:
    """The seeded problems of one of `SUITES`; for "portfolio", on the simulated market."""
    if suite not in SUITES:
        raise InputError(f"unknown suite {suite!r}; choose from {', '.join(SUITES)}.")
    _refuse_oversized(suite, n, batch)
    if suite == "portfolio":
        return _portfolio(_simulated([n], seed), n, batch, dtype, seed)
    return Workload.of(GENERATORS[suite](n, batch, seed), dtype, seed)


def generated_suite(
    name: str, sizes: Sequence[int] | None, batch: int, dtype: str, seed: int
) -> Suite:
    problems: dict[Case, Callable[[], Workload]] = {}
    for n in sizes or DEFAULT_SIZES[name]:
        _refuse_oversized(name, n, batch)
        load = partial(generate, name, n, batch, dtype, seed)
        problems[Case(name, "", n, batch, dtype, None)] = load
    return Suite(name, problems, f"Random problems (seed {seed}): {_DESCRIPTIONS[name]}.")


def portfolio_suite(
    prices: Path | None,
    options: ReadOptions,
    sizes: Sequence[int] | None,
    batch: int,
    dtype: str,
    seed: int,
) -> Suite:
    """Minimum variance on the first n assets of the file, or on all of them."""
    from lqpbench.market.prices import read_prices
    from lqpbench.problems.min_variance import describe_windows, minimum_variance_batch

    _refuse_oversized("portfolio", max(sizes or [1]), batch)
    history = _simulated(sizes, seed) if prices is None else read_prices(prices, options)
    sizes = sizes or [history.returns.shape[1]]
    _refuse_oversized("portfolio", max(sizes), batch)
    minimum_variance_batch(history, 1, max(sizes))  # Refuses more assets than there are.
    problems: dict[Case, Callable[[], Workload]] = {
        Case("portfolio", "", n, batch, dtype, None): partial(
            _portfolio, history, n, batch, dtype, seed
        )
        for n in sizes
    }
    windows = "; ".join(f"at n = {n}, {describe_windows(history, n)}" for n in sizes)
    data = f"Long-only minimum variance on {history.describe()}; {windows}."
    files = {} if prices is None else {prices.name: fingerprint([prices])}
    provenance = {"files": files, "read_options": vars(options)}
    return Suite("portfolio", problems, " ".join([data, *history.notes]), provenance)


def file_suite(paths: Iterable[Path], dtype: str, seed: int) -> Suite:
    """The problems in users' files. All are read now, so that a bad one stops nothing halfway."""
    files = find_problems(paths)
    problems: dict[Case, Callable[[], Workload]] = {}
    for name, path in files.items():
        qp = read_problem(path)
        case = Case("files", name, qp.n, len(qp.p), dtype, None)
        problems[case] = partial(Workload.of, qp, dtype, seed)
    hashes = {name: fingerprint([path]) for name, path in files.items()}
    return Suite("files", problems, f"The problems in {len(files)} file(s).", {"files": hashes})


def tiny_like(workload: Workload) -> Workload:
    """A few variables under the workload's kinds of constraint, to warm a layer up on."""
    batch, present = min(2, workload.batch), workload.qp.present()
    rows = inequality(_TINY, batch, seed=0)
    qp = paper(_TINY, batch, seed=0)._replace(G=rows.G, h=2 * torch.as_tensor(rows.G).abs().sum(-1))
    inputs = {
        name: value[0] if workload.is_shared(name) else value
        for name, value in qp.present().items()
        if name in present
    }
    return Workload.of(QP(**inputs), str(workload.cotangent.dtype).removeprefix("torch."), seed=0)


def _simulated(sizes: Sequence[int] | None, seed: int) -> "History":
    from lqpbench.market.simulated import PAPER_ASSETS, simulate_market

    return simulate_market(max(sizes or [PAPER_ASSETS]), seed)[0]


def _portfolio(history: "History", n: int, batch: int, dtype: str, seed: int) -> Workload:
    from lqpbench.problems.min_variance import minimum_variance_batch

    return Workload.of(minimum_variance_batch(history, batch, n), dtype, seed)


def _refuse_oversized(suite: str, n: int, batch: int) -> None:
    member = (
        8 * _COPIES_OF_THE_BATCH * n * (_MATRICES_A_MEMBER.get(suite, 1) * n + _VECTORS_A_MEMBER)
    )
    oracle = 8 * _ORACLE_MATRICES * n * n
    if (needed := oracle + batch * member) > (memory := total_memory()):
        fits = (memory - oracle) // member
        remedy = f"pass --batch {fits} or less, or " if fits > 0 else "pass "
        raise InputError(
            f"n = {n} at batch {batch} needs about {needed >> 30:,} GiB, and this machine has "
            f"{memory >> 30} GiB; {remedy}smaller --sizes."
        )
