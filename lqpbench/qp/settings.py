"""The settings of `QPLayer` and `solve_qp`."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from math import inf
from numbers import Integral, Real

import torch

from lqpbench.qp.errors import InputError, UnknownSettingError

DEFAULT_MAX_ITER = 2000
_CHOICES = {
    "on_failure": ("raise", "mask", "relax"),
    "engine": ("auto", "compiled", "torch"),
    "route": ("auto", "dense", "sparse", "low_rank"),
    "fallback": (True, False),
    "check_convexity": (True, False),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `QPLayer` for what each one means."""

    tol: float | None = None
    max_iter: int = DEFAULT_MAX_ITER
    on_failure: str = "raise"
    engine: str = "auto"
    fallback: bool = True
    check_convexity: bool = True
    ridge: float = 0.0
    route: str = "auto"
    smoothing: float = 0.0
    gradient_smoothing: float = 0.0

    def __post_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise InputError(f"tol is {self.tol!r}; pass a number between 0 and 1, or None.")
        if not isinstance(self.max_iter, Integral) or not 1 <= self.max_iter < 2**62:
            raise InputError(f"max_iter is {self.max_iter!r}; pass a whole number of at least 1.")
        for name in ("ridge", "smoothing", "gradient_smoothing"):
            if not (isinstance(value := getattr(self, name), Real) and 0 <= value < inf):
                raise InputError(f"{name} is {value!r}; pass a finite number, 0 or more.")
        if self.smoothing and self.gradient_smoothing:
            raise InputError(
                "smoothing and gradient_smoothing are both set; pass smoothing alone for a smooth "
                "solution, or gradient_smoothing alone for the exact one with a smooth gradient."
            )
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                listed = " or ".join(map(repr, choices))
                raise InputError(f"{name} is {getattr(self, name)!r}; pass {listed}.")

    @property
    def kappa(self) -> float:
        """The barrier's weight under either kind of smoothing; 0 without one."""
        return float(self.smoothing or self.gradient_smoothing)

    @property
    def is_for_training(self) -> bool:
        return bool(self.smoothing or self.gradient_smoothing) or self.on_failure == "relax"

    def tolerance(self, dtype: torch.dtype) -> float:
        """`tol`, or a default that leaves room for the rounding in data of this dtype."""
        if self.tol is not None:
            return float(self.tol)
        return 1e-9 if dtype is torch.float64 else 1e-6

    def conflict_tolerance(self, dtype: torch.dtype) -> float:
        """The share of their size by which constraints may conflict, as typed decimals do."""
        return 1e-7 if self.tol is None and dtype is torch.float64 else self.tolerance(dtype)


_NAMES = tuple(field.name for field in fields(Settings))


def check_setting_names(names: Iterable[str]) -> None:
    for name in names:
        if name not in _NAMES:
            (nearest,) = get_close_matches(name.lower(), _NAMES, n=1, cutoff=0)
            raise UnknownSettingError(
                f"there is no setting {name!r}; did you mean {nearest!r}? "
                f"The settings are {', '.join(_NAMES)}."
            )
