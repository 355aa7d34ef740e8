"""Central finite differences, with steps short enough to stay on one active set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lqpbench.qp.problem import QP
from lqpbench.verify.oracles.exact import ExactSolution, solve_exact
from lqpbench.verify.oracles.forms import each_changed

Entry = tuple[int, ...]

# Three central differences, each of half the step before, give two Richardson extrapolations.
_STENCIL = torch.tensor([1, -1, 0.5, -0.5, 0.25, -0.25], dtype=torch.float64)
_NOISE_GAIN = 6.0  # The sum of the magnitudes of the finer extrapolation's weights.
_FIRST_STEP = 0.02
_SHRINK = 6.0
_ATTEMPTS = 9
_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Stencil:
    """Steps along some entries of one input of a problem with no batch dimension.

    Attributes:
        step: NaN for an entry where even the shortest step changes the active set, as at a kink.
        z: (entries, 6, n) the exact solutions of the moved problems.
    """

    exact: ExactSolution
    cotangent: Tensor
    name: str
    directions: Tensor
    step: Tensor
    z: Tensor

    def differentiate(
        self, solve: Callable[[QP], Tensor] | None = None, noise_limit: float = torch.inf
    ) -> tuple[Tensor, Tensor]:
        """Each entry's derivative of cotangent'z and a bound on its error; NaN with no step.

        Args:
            solve: gets one batch of moved problems. None stands for the exact solver.
            noise_limit: the largest relative error of `solve` that is noise, and not a fault.
        """
        found, z = ~self.step.isnan(), self.z.clone()
        if solve is not None and found.any():
            moves = _moves(self.directions[found], self.step[found])
            z[found] = solve(displace(self.exact.qp, self.name, moves)).reshape(z[found].shape)
        size = self.exact.sizes["z"]
        noise = (z - self.z).clamp(-noise_limit * size, noise_limit * size).nan_to_num(0.0)
        rounding = _NOISE_GAIN * _ROUNDING * size * self.cotangent.abs().sum() / self.step
        blur = _extrapolate(noise @ self.cotangent, self.step)[0].abs() + rounding
        derivative = _extrapolate(z @ self.cotangent, self.step)[0]
        return derivative, _extrapolate(self.z @ self.cotangent, self.step)[1] + blur


def displace(qp: QP, name: str, moves: Tensor) -> QP:
    """A batch of copies of an unbatched problem, each with one of `moves` added to `name`."""
    copies = each_changed(qp, lambda numbers: numbers.expand(len(moves), *numbers.shape)).present()
    return QP(**copies | {name: copies[name] + moves})


def choose_steps(
    exact: ExactSolution, cotangent: Tensor, name: str, entries: Sequence[Entry], precision: float
) -> Stencil:
    """Shorten each step until it keeps the active set, and truncates by less than `precision`.

    Q[i, j] and Q[j, i] move together, by half a step each.
    """
    directions = _directions(exact.qp, name, entries)
    count = len(directions)
    step = torch.full((count,), torch.nan, dtype=torch.float64)
    best = torch.full_like(step, torch.inf)
    z = exact.z.expand(count, len(_STENCIL), -1).clone()
    pending, length = torch.arange(count), _FIRST_STEP * _unit(exact, name)
    for _ in range(_ATTEMPTS):
        if not len(pending):
            break
        trial = torch.full((len(pending),), length, dtype=torch.float64)
        moved = solve_exact(displace(exact.qp, name, _moves(directions[pending], trial)))
        steady = moved.certified & (moved.active == exact.active).all(-1)
        points = moved.z.reshape(len(pending), len(_STENCIL), -1)
        error = _extrapolate(points @ cotangent, trial)[1]
        better = steady.reshape(len(pending), -1).all(-1) & (error < best[pending])
        chosen = pending[better]
        step[chosen], best[chosen], z[chosen] = length, error[better], points[better]
        # Once a shorter step is no better, rounding has taken over.
        pending = pending[(best[pending] > precision) & (better | best[pending].isinf())]
        length /= _SHRINK
    return Stencil(exact, cotangent, name, directions, step, z)


def _extrapolate(values: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The finer Richardson estimate, and its distance from the coarser one."""
    central = (values[:, 0::2] - values[:, 1::2]) / (2 * step[:, None] * _STENCIL[0::2])
    coarse, fine = ((4 * central[:, 1:] - central[:, :-1]) / 3).unbind(-1)
    return fine, (fine - coarse).abs()


def _directions(qp: QP, name: str, entries: Sequence[Entry]) -> Tensor:
    directions = torch.zeros(len(entries), *getattr(qp, name).shape, dtype=torch.float64)
    for direction, entry in zip(directions, entries, strict=True):
        direction[entry] = 1
    return (directions + directions.mT) / 2 if name == "Q" else directions


def _moves(directions: Tensor, step: Tensor) -> Tensor:
    return torch.einsum("e,s,e...->es...", step, _STENCIL, directions).flatten(0, 1)


def _unit(exact: ExactSolution, name: str) -> float:
    """A change of the input that would change z by about its own size."""
    size = {key: value.item() for key, value in exact.sizes.items()}
    force = max(size["Q"] * size["z"], size["p"])
    units = {"Q": size["Q"] / 4, "p": force / 4, "G": size["G"], "A": size["A"]}
    units |= {"h": size["G"] * size["z"], "b": size["A"] * size["z"]}
    return units.get(name, size["z"]) or 1.0
