"""The experiments of locuslab/optnet: sudoku, denoising and classification."""

import torch
from torch import Tensor

from lqpbench.problems.workloads.parts import Inputs, Random, differences, eye, full, pack, workload
from lqpbench.problems.workloads.training import solve, train

_SUDOKU_RIDGE = 0.1
_SHOWN_CELLS = 0.4


def sudoku_boards(rng: Random, box: int, batch: int) -> tuple[Tensor, Tensor]:
    """One-hot puzzles and their solutions, each (batch, box^6)."""
    side = box * box

    def lines() -> Tensor:
        return torch.cat([box * band + rng.order(box) for band in rng.order(box)])

    boards = []
    for _ in range(batch):
        row, column = lines()[:, None], lines()
        boards.append(rng.order(side)[(box * (row % box) + row // box + column) % side])
    solved = torch.nn.functional.one_hot(torch.stack(boards), side).double()
    shown = rng.uniform(batch, side, side, 1) < _SHOWN_CELLS
    return (solved * shown).flatten(1), solved.flatten(1)


def _sudoku_rules(box: int) -> Tensor:
    """An independent subset of the rules: 40 rows for 4x4 and 249 for 9x9."""
    side = box * box
    index = torch.arange(side**3).view(side, side, side)
    blocks = index.view(box, box, box, box, side).permute(0, 2, 4, 1, 3)
    kinds = (index, index.mT, index.permute(1, 2, 0), blocks)
    groups = torch.cat([kind.reshape(-1, side) for kind in kinds])
    rules = torch.zeros(len(groups), side**3, dtype=torch.float64).scatter_(1, groups, 1.0)
    kept, basis = [], rules[:0]
    for rule in rules:
        rest = rule - basis.T @ (basis @ rule)
        if rest.norm() > 1e-8:
            kept.append(rule)
            basis = torch.cat([basis, (rest / rest.norm())[None]])
    return torch.stack(kept)


def _sudoku(puzzles: Tensor, A: Tensor, b: Tensor) -> Inputs:
    n = A.shape[-1]
    signs = {"G": -eye(n), "h": full(n, 0)}
    return pack({"Q": _SUDOKU_RIDGE * eye(n), "p": -puzzles, **signs, "A": A, "b": b})


def _sudoku_with_rules(seed: int, box: int, batch: int) -> Inputs:
    A = _sudoku_rules(box)
    return _sudoku(sudoku_boards(Random(seed), box, batch)[0], A, full(len(A), 1))


@workload("A", "b")
def sudoku4_init(seed: int = 0, batch: int = 150) -> Inputs:
    """OptNet's 4x4 sudoku at the first step: 64 sign rows and 40 dense random equalities."""
    rng = Random(seed)
    puzzles, A = sudoku_boards(rng, 2, batch)[0], rng.uniform(40, 64)
    return _sudoku(puzzles, A, A.sum(1))


@workload("A", "b")
def sudoku4_late(seed: int = 0, batch: int = 150, steps: int = 60) -> Inputs:
    """OptNet's 4x4 sudoku after 60 steps of Adam on its equalities, from a random start."""
    rng = Random(seed)
    A, log_point = rng.uniform(40, 64), full(64, 0)

    def loss() -> Tensor:
        puzzles, solutions = sudoku_boards(rng, 2, 32)
        # b comes from a positive point, so the problem stays feasible.
        rows, limits = torch.cat([A, -eye(64)]), torch.cat([A @ log_point.exp(), full(64, 0)])
        return (solve(_SUDOKU_RIDGE, -puzzles, rows, limits, len(A)) - solutions).square().mean()

    train([A, log_point], loss, steps, rate=0.1)
    return _sudoku(sudoku_boards(rng, 2, batch)[0], A, A @ log_point.exp())


@workload("A", "b")
def sudoku4_rules(seed: int = 0, batch: int = 150) -> Inputs:
    """OptNet's 4x4 sudoku with the true rules, where training aims; degenerate."""
    return _sudoku_with_rules(seed, 2, batch)


@workload("A", "b")
def sudoku9_rules(seed: int = 0, batch: int = 150) -> Inputs:
    """OptNet's 9x9 sudoku with the true rules: 729 sign rows and 249 equalities; degenerate."""
    return _sudoku_with_rules(seed, 3, batch)


def _total_variation(rng: Random, batch: int, D: Tensor, weight: float) -> Inputs:
    """Denoising 100 samples of steps of height 10 to 100, under noise of 10."""
    piece = (rng.uniform(batch, 100) < 0.04).cumsum(1)
    clean = rng.uniform(batch, 101, low=10, high=100).gather(1, piece)
    noisy = clean + 10 * rng.normal(batch, 100)
    G = torch.cat([torch.cat([sign * D, -eye(99)], 1) for sign in (1, -1)])
    Q = torch.cat([full(100, 1), full(99, 1e-8)]).diag() + 1e-4 * eye(199)
    p = torch.cat([-noisy, full(99, weight).expand(batch, 99)], 1)
    return {"Q": Q, "p": p, "G": G, "h": full(198, 0)}


@workload("G")
def denoise_learn_d(seed: int = 0, batch: int = 150) -> Inputs:
    """OptNet's denoising with a learned operator, at the first step: 198 half-dense rows."""
    rng = Random(seed)
    blocks = _total_variation(rng, batch, 0.3 * rng.normal(99, 100), 13)
    return pack(blocks, batch=batch, repeat="QGh")


@workload("Q", "p", "G", "h")
def denoise_tv(seed: int = 0, batch: int = 150) -> Inputs:
    """OptNet's denoising, started from total variation: 198 rows of three entries."""
    blocks = _total_variation(Random(seed), batch, differences(100), 21.21)
    return pack(blocks, torch.float32, batch=batch, expand="QGh")


@workload("Q", "p", "G", "h")
def cls_optnet(seed: int = 0, batch: int = 64) -> Inputs:
    """OptNet's classifier with 200 learned inequalities on 10 variables."""
    rng = Random(seed)
    p, root = rng.normal(batch, 10).relu(), rng.uniform(10, 10).tril().float()
    Q = root @ root.T + 1e-4 * eye(10).float()
    blocks = {"Q": Q, "p": p, "G": rng.uniform(200, 10, low=-1), "h": full(200, 1)}
    return pack(blocks, batch=batch, repeat="QGh")


@workload("p", "A")
def cls_eq(seed: int = 0, batch: int = 64) -> Inputs:
    """OptNet's classifier with z >= 0 and 50 random rows Az = 1; often infeasible."""
    rng = Random(seed)
    blocks = {"Q": 0.1 * eye(100), "p": -0.3 * rng.normal(batch, 100).relu()}
    blocks |= {"G": -eye(100), "h": full(100, 0), "A": rng.uniform(50, 100), "b": full(50, 1)}
    return pack(blocks, batch=batch, expand="QGhAb")
