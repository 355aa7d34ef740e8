"""Problems built around a chosen solution, so that z, the duals and the active set are known."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lqpbench.qp.errors import InputError
from lqpbench.qp.problem import QP

Array = NDArray[np.float64]

# Members that share p lie this far from the first, or nearer if they must. The last always works.
_SPREADS = (*(0.15 / 4**step for step in range(8)), 0.0)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What to plant. The same recipe always gives the same problem.

    Attributes:
        n: variables.
        batch: members; None gives inputs with no batch dimension.
        inequalities: rows of G; 0 leaves G and h out.
        equalities: rows of A, at most n; 0 leaves A and b out.
        bounds: which of "lb" and "ub" exist.
        shared: the inputs that have no batch dimension.
        infinite_share: the share of the idle entries of lb, ub and h that is infinite.
        condition: Q's condition number.
        scale: multiplies Q and p, and so the duals, and leaves z alone.
        active_share: the share of the n - equalities degrees of freedom that constraints take.
        margin: the least slack of an inactive constraint and, over `scale`, the least multiplier of
            an active one (half that if p is shared). 0 makes a degenerate problem.
        dtype: "float64", or "float32", whose rounded data have the planted solution only roughly.
    """

    n: int = 4
    batch: int | None = 1
    inequalities: int = 0
    equalities: int = 0
    bounds: tuple[str, ...] = ("lb", "ub")
    shared: tuple[str, ...] = ()
    infinite_share: float = 0.0
    condition: float = 10.0
    scale: float = 1.0
    active_share: float = 0.5
    margin: float = 0.3
    dtype: str = "float64"
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("n", "batch", "inequalities", "equalities", "seed"):
            value = getattr(self, name)
            if not isinstance(value, Integral) and (name, value) != ("batch", None):
                raise InputError(f"{name} is {value!r}; pass a whole number.")
        for name in ("bounds", "shared"):
            if isinstance(value := getattr(self, name), str):
                raise InputError(f"{name} is the string {value!r}; pass a tuple, ({value!r},).")
        rules = {
            "n must be at least 1": self.n >= 1,
            "batch must be None or at least 1": self.batch is None or self.batch >= 1,
            "inequalities must not be negative": self.inequalities >= 0,
            "equalities must be from 0 to n": 0 <= self.equalities <= self.n,
            "bounds may hold only 'lb' and 'ub'": set(self.bounds) <= {"lb", "ub"},
            f"shared may hold only {', '.join(QP._fields)}": set(self.shared) <= set(QP._fields),
            "infinite_share must be from 0 to 1": 0 <= self.infinite_share <= 1,
            "condition must be finite and at least 1": 1 <= self.condition < np.inf,
            "scale must be finite and positive": 0 < self.scale < np.inf,
            "active_share must be from 0 to 1": 0 <= self.active_share <= 1,
            "margin must be from 0 to 1": 0 <= self.margin <= 1,
            "dtype must be 'float64' or 'float32'": self.dtype in ("float64", "float32"),
            "seed must not be negative": self.seed >= 0,
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise InputError(f"cannot plant {self}: {'; '.join(broken)}.")

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs that the problem has."""
        rows = ("G", "h") * bool(self.inequalities) + ("A", "b") * bool(self.equalities)
        return ("Q", "p", *rows, *self.bounds)


@dataclass(frozen=True, eq=False)
class Planted:
    """A problem and its solution in float64, with the signs of `lqpbench.Solution`.

    Attributes:
        active: (..., k + 2n) the active rows of G, lower bounds and upper bounds.
    """

    recipe: Recipe
    qp: QP
    z: Tensor
    eq_dual: Tensor
    ineq_dual: Tensor
    box_dual: Tensor
    active: Tensor


@dataclass(frozen=True)
class _Draft:
    """One member. Its constraints are the rows of C = [A; G; -I; I], with multipliers y."""

    Q: Array
    C: Array
    z: Array
    y: Array
    slack: Array
    active: NDArray[np.bool_]

    @property
    def p(self) -> Array:
        return -(self.Q @ self.z + self.C.T @ self.y)


def plant(recipe: Recipe) -> Planted:
    """Choose z, an active set and multipliers, then the data that make them the solution."""
    planter = _Planter(recipe)
    batched = recipe.batch is not None and not set(recipe.inputs) <= set(recipe.shared)
    first = planter.draft(None)
    drafts = [first, *(planter.follow(first) for _ in range(1, recipe.batch or 1) if batched)]
    columns = planter.columns(drafts)

    def gather(name: str) -> Tensor:
        values = columns[name]
        return torch.tensor(values if batched and name not in recipe.shared else values[0])

    qp = QP(**{name: gather(name).to(getattr(torch, recipe.dtype)) for name in recipe.inputs})
    answer = map(gather, ("z", "eq_dual", "ineq_dual", "box_dual", "active"))
    return Planted(recipe, qp, *answer)


class _Planter:
    """Each member activates some of one independent set of constraints: the candidates."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.random = recipe, np.random.default_rng(recipe.seed)
        n, m, k = recipe.n, recipe.equalities, recipe.inequalities
        self.block = np.repeat(["b", "h", "lb", "ub"], [m, k, n, n])
        self.equality = self.block == "b"
        self.shared = np.isin(self.block, recipe.shared)
        sides = [m + k + n * (name == "ub") for name in recipe.bounds]
        bounds = self.random.choice(sides, n) + np.arange(n) if sides else np.arange(0)
        rows = m + np.arange(k)
        # Rows and bounds take turns, so that the smaller block is not crowded out.
        turns = np.concatenate([self.random.permutation(len(part)) for part in (rows, bounds)])
        pool = np.concatenate((rows, bounds))[np.argsort(turns + self.random.random(len(turns)))]
        self.active_count = min(int(recipe.active_share * (n - m) + 0.5), len(pool))
        spare = 0 if "p" in recipe.shared else (self.active_count + 1) // 2
        self.candidates = pool[: min(self.active_count + spare, n - m)]
        self.tied = self.equality.copy()
        self.tied[self.candidates] = True

    def draft(self, first: _Draft | None) -> _Draft:
        """A member that takes its shared matrices from `first`."""
        recipe, random = self.recipe, self.random
        Q = first.Q if first is not None and "Q" in recipe.shared else self._curvature()
        active = self.equality.copy()
        active[random.permutation(self.candidates)[: self.active_count]] = True
        pressed = active & ~self.equality
        idle = ~active & np.isin(self.block, recipe.inputs)
        y = self._clear_of_zero(pressed) + self.equality * random.normal(size=len(active))
        z = random.uniform(0.3, 1.5, recipe.n) * random.choice([-1, 1], recipe.n)
        return _Draft(Q, self._rows(first), z, y * recipe.scale, self._clear_of_zero(idle), active)

    def follow(self, first: _Draft) -> _Draft:
        """Another member, consistent with the shared right-hand sides that `first` has fixed."""
        draft, pinned = self.draft(first), self.tied & self.shared
        if "p" in self.recipe.shared:
            return self._with_shared_p(first, draft, pinned)
        gap = first.C @ first.z + first.slack - draft.slack - draft.C @ draft.z
        return replace(draft, z=draft.z + np.linalg.lstsq(draft.C[pinned], gap[pinned])[0])

    def columns(self, drafts: list[_Draft]) -> dict[str, NDArray]:
        """Every input and every part of the answer, with the members along the first axis."""
        offsets = np.stack([draft.C @ draft.z + draft.slack for draft in drafts])
        infinite = (self.random.random(offsets.shape) < self.recipe.infinite_share) & ~self.tied
        offsets = np.where(self.shared & ~self.tied, offsets.max(axis=0), offsets)
        offsets[infinite] = np.inf
        b, h, lb, ub = (self.block == name for name in ("b", "h", "lb", "ub"))
        y = np.stack([draft.y for draft in drafts])
        return {
            **{name: np.stack([getattr(draft, name) for draft in drafts]) for name in "Qpz"},
            "A": np.stack([draft.C[b] for draft in drafts]),
            "G": np.stack([draft.C[h] for draft in drafts]),
            "b": offsets[:, b],
            "h": offsets[:, h],
            "lb": -offsets[:, lb],
            "ub": offsets[:, ub],
            "eq_dual": y[:, b],
            "ineq_dual": y[:, h],
            "box_dual": y[:, ub] - y[:, lb],
            "active": np.stack([draft.active[~b] for draft in drafts]),
        }

    def _with_shared_p(self, first: _Draft, own: _Draft, pinned: NDArray[np.bool_]) -> _Draft:
        """Move from `first` towards `own`; z and the pinned multipliers keep p as it is."""
        corner = np.zeros((pinned.sum(), pinned.sum()))
        for spread in _SPREADS:
            Q, C = first.Q + spread * (own.Q - first.Q), first.C + spread * (own.C - first.C)
            y = np.where(pinned, 0.0, first.y + spread * (own.y - first.y))
            matrix = np.block([[Q, C[pinned].T], [C[pinned], corner]])
            rhs = np.concatenate((-first.p - C.T @ y, (first.C @ first.z)[pinned]))
            z, y[pinned] = np.split(np.linalg.solve(matrix, rhs), [self.recipe.n])
            if (y >= first.y / 2)[~self.equality].all() and np.abs(z - first.z).max() < 1:
                break
        return replace(own, Q=Q, C=C, z=z, y=y)

    def _curvature(self) -> Array:
        n, condition = self.recipe.n, self.recipe.condition
        eigenvalues = np.geomspace(1, 1 / condition, n) * self.random.uniform(1.5, 3)
        basis = np.linalg.qr(self.random.normal(size=(n, n))).Q
        Q = (basis * eigenvalues * self.recipe.scale) @ basis.T
        return (Q + Q.T) / 2

    def _rows(self, first: _Draft | None) -> Array:
        """C, with the candidates' and equalities' rows far from dependent."""
        recipe, n = self.recipe, self.recipe.n
        count = recipe.equalities + recipe.inequalities
        C = np.vstack((self.random.normal(size=(count, n)) / np.sqrt(n), -np.eye(n), np.eye(n)))
        general, loose = np.flatnonzero(self.tied[:count]), ~self.tied[count:].reshape(2, n).any(0)
        kept = np.zeros(len(C), dtype=bool)
        if first is not None:
            kept |= self.equality & ("A" in recipe.shared)
            kept |= (self.block == "h") & ("G" in recipe.shared)
            C[kept] = first.C[kept]
        # QR leaves the leading rows' span alone, so the fresh rows are orthogonal to the kept ones.
        general = general[np.argsort(~kept[general], kind="stable")]
        basis = np.linalg.qr(C[np.ix_(general, loose)].T).Q.T
        for row, direction in zip(general, basis, strict=True):
            if not kept[row]:
                length = np.copysign(self.random.uniform(0.6, 1.4), direction @ C[row, loose])
                C[row, loose] = direction * length + C[row, loose] / 4
        return C

    def _clear_of_zero(self, where: NDArray[np.bool_]) -> Array:
        """Values from the margin up, the least exactly at it; zero outside `where`."""
        values = np.zeros(len(where))
        if where.any():
            excess = self.random.uniform(0.1, 1, where.sum())
            excess[excess.argmin()] = 0
            values[where] = self.recipe.margin + excess
        return values
