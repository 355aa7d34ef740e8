"""Which calls to keep, of a run whose length is not known."""

from collections import Counter
from collections.abc import Hashable
from math import inf
from typing import NamedTuple

# Smallest first: the least is the first to go.
Rank = tuple[float, int]


class Kept(NamedTuple):
    rank: Rank
    size: int


class Sample:
    """The calls of highest rank, within a count and a size.

    The k-th call of a kind ranks by how often 2 divides k, so what is left is evenly spaced.
    Counting each kind apart keeps two layers that take turns from hiding one another.
    """

    def __init__(self, most_calls: int, most_bytes: float) -> None:
        self.most_calls, self.most_bytes = most_calls, most_bytes
        self.kept: dict[int, Kept] = {}
        self._counts: Counter[Hashable] = Counter()

    def rank(self, kind: Hashable, number: int) -> Rank:
        """Count one more call. The first of a kind outranks all later ones."""
        if kind not in self._counts and len(self._counts) > self.most_calls // 4:
            kind = None
        earlier = self._counts[kind]
        self._counts[kind] += 1
        return (earlier & -earlier, number) if earlier else (inf, -number)

    def with_call(self, number: int, call: Kept) -> dict[int, Kept]:
        """What would be kept if this call were offered."""
        if call.size > self.most_bytes:
            return self.kept
        calls, total = dict[int, Kept](), 0
        for key, each in sorted((self.kept | {number: call}).items(), key=_by_rank, reverse=True):
            if len(calls) < self.most_calls and total + each.size <= self.most_bytes:
                calls[key], total = each, total + each.size
        return calls if number in calls else self.kept


def _by_rank(item: tuple[int, Kept]) -> Rank:
    return item[1].rank
