"""The answer of a `bench` run in words, for the page and for the terminal."""

from collections import Counter
from collections.abc import Sequence
from statistics import geometric_mean

from lqpbench.bench.stored.results import Results
from lqpbench.bench.stored.rows import (
    bench_rows,
    disturbance,
    required_accuracy,
    speedup,
    threads_of,
)
from lqpbench.report.bench.standings import Standing, standings_by_tol
from lqpbench.report.pages.units import format_ratio

_NAMED_CASES = 4


def answer_sentences(results: Results) -> list[str]:
    """For each tolerance: the fastest layer that met the accuracy, and by how much."""
    groups = standings_by_tol(bench_rows(results))
    answers = [answer(tol, standings) for tol, standings in groups.items()]
    return answers or ["Nothing has been measured."]


def caveats(results: Results) -> list[str]:
    """What makes the times of this run less comparable than they look."""
    rows = bench_rows(results)
    sentences = [warning] if (warning := disturbance(results)) else []
    if len({row.machine for row in rows}) > 1:
        sentences.append(
            "The cases ran on several machines. The layers of one case shared a machine, so their "
            "ratios hold, but times of different cases may not compare."
        )
    threads = threads_of(results)
    if serial := Counter(row.layer for row in rows if row.left_threads_idle(threads)):
        ran = Counter(row.layer for row in rows if row.ok)
        named = ", ".join(f"{layer} in {count} of {ran[layer]}" for layer, count in serial.items())
        sentences.append(
            f"In some cases a layer used only one of the {threads} threads: {named}. "
            "Compare their CPU times, or measure with --threads 1."
        )
    for layer in dict.fromkeys(row.layer for row in rows if row.not_differentiated):
        inputs = dict.fromkeys(k for r in rows if r.layer == layer for k in r.not_differentiated)
        sentences.append(
            f"{layer} does not differentiate {', '.join(inputs)}, so its backward pass has less "
            "to do."
        )
    return sentences


def answer(tol: float, standings: Sequence[Standing]) -> str:
    if not any(standing.timed for standing in standings):
        return f"No layer ran to the end at tolerance {tol:g}."
    target = f"errors within {required_accuracy(standings[0].case):g}, at tolerance {tol:g}"
    standings = [standing for standing in standings if standing.case.n]
    unwon = [standing for standing in standings if not standing.winner]
    if len(unwon) == len(standings):
        return f"No layer met the accuracy ({target})."
    sentences: list[str] = []
    for layer in winners(standings):
        won = [each for each in standings if each.winner and each.winner.layer == layer]
        claim = "fastest" if sentences else f"the fastest layer that met the accuracy ({target})"
        sentences.append(f"{layer} is {claim}{_where(won, standings)}{_margin(won)}.")
    if unwon:
        sentences.append(f"No layer met it{_where(unwon, standings)}.")
    return " ".join([*sentences, *_overall(standings), *_fast_but_wrong(standings)])


def winners(standings: Sequence[Standing]) -> list[str]:
    """The layers that won a case, from the one that won most."""
    wins = Counter(standing.winner.layer for standing in standings if standing.winner)
    return [layer for layer, _ in wins.most_common()]


def _where(some: Sequence[Standing], standings: Sequence[Standing]) -> str:
    if len(some) == len(standings) > 1:
        return f" in all {len(some)} cases" if len(some) > 2 else " in both cases"
    if len(some) > _NAMED_CASES:
        return f" in {len(some)} of {len(standings)} cases"
    return f" at {', '.join(standing.label for standing in some)}"


def _margin(won: Sequence[Standing]) -> str:
    leads = [standing.lead for standing in won if standing.lead]
    if not leads:
        return "; no other layer met it"
    rivals = {standing.accurate[1].layer for standing in won if standing.lead}
    rival = f"the next, {rivals.pop()}" if len(rivals) == 1 else "the next"
    text = f": {format_ratio(geometric_mean(leads))} as fast as {rival}"
    if len(leads) > 1:
        text += f" (geometric mean; {format_ratio(min(leads))} to {format_ratio(max(leads))})"
    alone = len(won) - len(leads)
    return text + (f", and the only one to meet it in {alone} of them" if alone else "")


def _overall(standings: Sequence[Standing]) -> list[str]:
    """Among named problems, the leader's lead with its losses counted in."""
    leader, *others = winners(standings)
    leads = {}
    for standing in standings:
        own = standing.row_of(leader)
        rivals = [row for row in standing.accurate if row is not own]
        if own and own in standing.accurate and rivals:
            leads[standing.case.problem] = speedup(own, rivals[0]).ratio
    if not others or len(leads) < 2:
        return []
    worst = min(leads, key=leads.__getitem__)
    return [
        f"Over the {len(leads)} cases where it and another layer met the accuracy, {leader} is "
        f"{format_ratio(geometric_mean(leads.values()))} as fast as the best other, and at worst "
        f"{format_ratio(leads[worst])} ({worst})."
    ]


def _fast_but_wrong(standings: Sequence[Standing]) -> list[str]:
    cases: dict[str, list[Standing]] = {}
    for standing in standings:
        if standing.winner and standing.timed[0] not in standing.accurate:
            cases.setdefault(standing.timed[0].layer, []).append(standing)
    return [
        f"{layer} was faster{_where(some, standings)}, but missed the accuracy."
        for layer, some in cases.items()
    ]
