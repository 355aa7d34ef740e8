"""The problems that `bench` compares layers on, as jobs that can travel to another machine."""

import difflib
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
from lqpbench.native.memory import total_memory
from lqpbench.problems.generators import GENERATORS, inequality, paper
from lqpbench.problems.qp_files import Unreadable, find_problems, load_problem
from lqpbench.problems.workloads import WORKLOADS
from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import LowRank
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

# What makes a case's problems, or why nothing can.
Source = Callable[[], Workload] | Unreadable


@dataclass(frozen=True)
class Job:
    """One comparison. With `default_tols`, each layer gets `default_tol` and not the case's."""

    case: Case
    default_tols: bool
    load: Source


@dataclass(frozen=True)
class Suite:
    """Problems, and what a results file says of where they came from."""

    name: str
    problems: dict[Case, Source]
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
    problems: dict[Case, Source] = {}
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
    problems: dict[Case, Source] = {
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


def workload_suite(
    names: Sequence[str] | None, batch: int | None, dtype: str | None, seed: int
) -> Suite:
    """The calls of public projects, by default each with its project's batch and dtype."""
    for name in names or ():
        if name not in WORKLOADS:
            close = difflib.get_close_matches(name, WORKLOADS, n=1)
            guess = f" (did you mean {close[0]!r}?)" if close else ""
            raise InputError(
                f"--only names the unknown workload {name!r}{guess}; choose from "
                f"{', '.join(WORKLOADS)}."
            )
    problems: dict[Case, Source] = {}
    for name in names or WORKLOADS:
        generator = WORKLOADS[name]
        sample, size = generator.sample(), batch or generator.batch
        members, kind = size * sample.batch_shape.numel(), dtype or _dtype_of(sample)
        _refuse_oversized("workloads", sample.n, members if batch else 1)
        case = Case("workloads", name, sample.n, members, kind, None)
        problems[case] = partial(_project_call, name, size, kind, seed)
    data = f"QP layer calls of public projects, rebuilt on synthetic data (seed {seed})."
    descriptions = {case.problem: WORKLOADS[case.problem].description for case in problems}
    return Suite("workloads", problems, data, {"descriptions": descriptions})


def file_suite(paths: Iterable[Path], dtype: str | None, seed: int) -> Suite:
    """The problems in users' files. Without `dtype`, a recording has its own, and the rest float64.

    A file that cannot be read is a case of size 0.
    """
    files = find_problems(paths)
    problems: dict[Case, Source] = {}
    hashes, faults = {}, []
    for name, path in files.items():
        found = load_problem(path)
        if isinstance(found, Unreadable):
            faults.append(found.reason)
            reason = found.reason.replace(str(path), path.name, 1)
            problems[Case("files", name, 0, 0, dtype or "float64", None)] = Unreadable(reason)
            continue
        kind, form = dtype or found.dtype or "float64", found.structured_Q
        low_rank = form if isinstance(form, LowRank) else None
        case = Case("files", name, found.qp.n, len(found.qp.p), kind, None)
        problems[case] = partial(Workload.of, found.qp, kind, seed, found.gradients, low_rank)
        hashes[name] = fingerprint([path])
    if not hashes:
        raise InputError("\n".join(faults))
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
    return Workload.of(QP(**inputs), _dtype_of(workload.qp), 0, workload.gradients)


def _dtype_of(qp: QP) -> str:
    return str(qp.p.dtype).removeprefix("torch.")


def _project_call(name: str, batch: int, dtype: str, seed: int) -> Workload:
    generator = WORKLOADS[name]
    return Workload.of(generator.problem(seed, batch), dtype, seed, generator.learned)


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
