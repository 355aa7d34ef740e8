"""A model's QP as a function of its parameters. All analysis is done when it is built."""

from collections.abc import Sequence
from math import prod

import numpy as np
import torch
from torch import Tensor

from lqpbench.compat.models.maps import Affine, Selection, Spread
from lqpbench.compat.models.presolve import Square, split_bounds, split_squares, substitute_short
from lqpbench.compat.models.terms import Model, Terms, distinct, stack
from lqpbench.qp.errors import InputError
from lqpbench.qp.matrices import Matrix, Pattern, Sparse
from lqpbench.qp.problem import QP
from lqpbench.qp.solution import Solution

# A matrix with at least this share of its entries is passed as a dense tensor.
_DENSE_SHARE = 0.5


class Program:
    """It keeps no cvxpy object, so it is small, and can be copied and pickled."""

    def __init__(self, model: Model, shapes: Sequence[tuple[int, ...]]) -> None:
        """`shapes` are those of the parameters."""
        self.shapes, sizes = list(shapes), list(map(prod, shapes))
        model, squares = split_squares(substitute_short(model))
        model, lb, ub = split_bounds(model)
        n, H, C = model.n, model.objective, model.constraints
        blocks = [np.add.outer(each.columns * n, each.columns).ravel() for each in squares]
        self.Q = _Matrix(H.where((H.rows < n) & (H.columns < n)), (n, n), sizes, blocks)
        alike: dict[tuple[int, int], list[Square]] = {}
        for square in squares:
            alike.setdefault((square.height, len(square.columns)), []).append(square)
        self.squares = [_Squares(group, self.Q, sizes) for group in alike.values()]
        self.p = _vector(H.where(H.columns == n), n, sizes)
        self.matrices, self.vectors = dict[str, _Matrix](), dict[str, Affine]()
        for matrix, side, chosen in (("G", "h", ~model.is_equality), ("A", "b", model.is_equality)):
            if height := int(chosen.sum()):
                rows = C._replace(rows=(chosen.cumsum() - 1)[C.rows]).where(chosen[C.rows])
                self.matrices[matrix] = _Matrix(rows.where(rows.columns < n), (height, n), sizes)
                self.vectors[side] = _vector(
                    rows.where(rows.columns == n).scaled(-1), height, sizes
                )
        for name, bound in {"lb": lb, "ub": ub}.items():
            if np.isinf(bound.values).sum() < n or len(bound.values) > n:
                self.vectors[name] = _vector(bound, n, sizes)
        # Each row's place among the duals, where the inequalities come first.
        duals = np.r_[np.argsort(np.argsort(model.is_equality, kind="stable")), -1]
        self.outputs = [
            (is_dual, Selection(duals[places], len(duals) - 1) if is_dual else Selection(places, n))
            for places, is_dual in model.outputs
        ]

    def batch_of(self, values: Sequence[Tensor]) -> tuple[int, ...]:
        """Check a call's parameters, and return their batch shape."""
        if len(values) != len(self.shapes):
            raise InputError(
                f"The layer got {len(values)} tensor(s) for {len(self.shapes)} parameter(s); "
                "pass one for each, in the order of `parameters`."
            )
        batch: tuple[int, ...] = ()
        for index, (value, shape) in enumerate(zip(values, self.shapes, strict=True)):
            if not isinstance(value, Tensor) or value.is_complex() or value.layout != torch.strided:
                raise InputError(
                    f"Parameter {index} is not a dense tensor of real numbers; pass one."
                )
            if value.shape != shape:
                batch = batch or tuple(value.shape[:1])
                if value.shape != (*batch, *shape) or not batch:
                    raise InputError(
                        f"Parameter {index} has shape {tuple(value.shape)}; pass {shape}, or that "
                        "after one batch dimension, of the same size for every parameter."
                    )
        return batch

    def problem(self, values: Sequence[Tensor]) -> QP:
        """The QP, in float64, for parameters that `batch_of` has checked."""
        device = values[0].device if values else torch.device("cpu")
        flat = [
            (value if len(shape) == 1 else _flattened(value, shape)).double()
            for value, shape in zip(values, self.shapes, strict=True)
        ]
        entries, p = self.Q.entries(flat, device), self.p(flat, device)
        for squares in self.squares:
            entries, p = squares.add(entries, p, flat, device)
        blocks: dict = {name: x.of(x.entries(flat, device)) for name, x in self.matrices.items()}
        blocks |= {name: vector(flat, device) for name, vector in self.vectors.items()}
        blocks["Q"] = self.Q.of(entries)
        return QP(p=p, **blocks)

    @property
    def needs_duals(self) -> bool:
        return any(is_dual for is_dual, _ in self.outputs)

    def results(self, answer: Tensor | Solution) -> list[Tensor]:
        """The variables that were asked for. z alone will do, unless it `needs_duals`."""
        if isinstance(answer, Tensor):
            return [select(answer) for _, select in self.outputs]
        duals = torch.cat([answer.ineq_dual, answer.eq_dual], -1)
        return [select(duals if is_dual else answer.z) for is_dual, select in self.outputs]


class _Matrix:
    """A matrix with a fixed pattern, which also has room at the flat places in `blocks`."""

    def __init__(
        self, terms: Terms, shape: tuple[int, int], sizes: list[int], blocks: Sequence = ()
    ) -> None:
        places = terms.rows * shape[1] + terms.columns
        filled = distinct(np.concatenate([places, *blocks]))
        self.shape, self.pattern, self.size = shape, None, prod(shape)
        if len(filled) < _DENSE_SHARE * self.size:
            self.pattern, self.size = Pattern(shape, *np.divmod(filled, shape[1])), len(filled)
        self.entries = Affine(terms, self.slots(places), self.size, sizes)

    def slots(self, places: np.ndarray) -> np.ndarray:
        if self.pattern is None:
            return places
        return np.searchsorted(self.pattern.places().numpy(), places)

    def of(self, entries: Tensor) -> Matrix:
        if self.pattern is None:
            return entries.unflatten(-1, self.shape)
        return Sparse(self.pattern, entries)


class _Squares:
    """Sums of squares of one shape, multiplied out together."""

    def __init__(self, squares: list[Square], Q: _Matrix, sizes: list[int]) -> None:
        count, height, width = len(squares), squares[0].height, len(squares[0].columns)
        self.shape, n = (count, height, width), Q.shape[0]

        def joined(name: str) -> Terms:
            parts = (getattr(square, name) for square in squares)
            return stack(*(x._replace(rows=x.rows + i * height) for i, x in enumerate(parts)))

        matrix = joined("matrix")
        self.matrix = Affine(matrix, matrix.rows * width + matrix.columns, prod(self.shape), sizes)
        self.weights = _vector(joined("weights"), count * height, sizes)
        self.offsets, self.slopes = (
            _vector(terms, count * height, sizes) if len(terms.rows) else None
            for terms in map(joined, ("offsets", "slopes"))
        )
        columns = np.array([square.columns for square in squares])
        self.into_Q = Spread(Q.slots((columns[:, :, None] * n + columns[:, None]).ravel()), Q.size)
        self.into_p = Spread(columns.ravel(), n)

    def add(
        self, entries: Tensor, p: Tensor, flat: list[Tensor], device: torch.device
    ) -> tuple[Tensor, Tensor]:
        """Q's entries and p, with M'WM and M'(Wc + slopes) added."""
        M, weights = self.matrix(flat, device).unflatten(-1, self.shape), self.weights(flat, device)
        gram = M.mT @ (M * weights.unflatten(-1, (*self.shape[:2], 1)))
        slopes = None if self.slopes is None else self.slopes(flat, device)
        if self.offsets is not None:
            pull = weights * self.offsets(flat, device)
            slopes = pull if slopes is None else pull + slopes
        if slopes is not None:
            linear = torch.einsum("...kr,...krc->...kc", slopes.unflatten(-1, self.shape[:2]), M)
            p = self.into_p(linear.flatten(-2), p)
        return self.into_Q(gram.flatten(-3), entries), p


def _vector(terms: Terms, size: int, sizes: list[int]) -> Affine:
    return Affine(terms, terms.rows, size, sizes)


def _flattened(value: Tensor, shape: tuple[int, ...]) -> Tensor:
    return value.reshape(*value.shape[: value.ndim - len(shape)], prod(shape))
