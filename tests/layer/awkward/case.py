"""A problem in NumPy with its known outcome, and changes of its units."""

from typing import NamedTuple

import numpy as np
import torch

from lqpbench import Status


class Case(NamedTuple):
    arrays: dict  # the arguments of solve_qp, in the dtype to solve in
    status: Status
    z: np.ndarray | None = None  # if it is unique and known
    units: np.ndarray | float = 1.0  # z * units is compared
    optimum: float | None = None  # if it is known
    cost: float = 1.0  # the objective is compared over this

    def tensors(self):
        return {name: torch.from_numpy(array) for name, array in self.arrays.items()}


def make_case(status, dtype=np.float64, z=None, optimum=None, **arrays):
    given = {name: np.array(array, dtype) for name, array in arrays.items() if np.size(array)}
    return Case(given, Status(status), z, optimum=optimum)


def either_dtype(rng):
    return (np.float32, np.float64)[rng.integers(2)]


def in_other_units(case, draw):
    """`draw(count)` gives the factors for the variables, the rows and the objective."""
    old, dtype = case.arrays, case.arrays["p"].dtype
    units, (cost,) = draw(len(old["p"])), draw(1)
    new = {"Q": cost * old["Q"] * np.outer(units, units), "p": cost * old["p"] * units}
    for matrix, limits in ("Gh", "Ab"):
        if matrix in old:
            rows = draw(len(old[limits]))
            new |= {matrix: old[matrix] * np.outer(rows, units), limits: old[limits] * rows}
    new |= {name: old[name] / units for name in ("lb", "ub") if name in old}
    arrays = {name: array.astype(dtype) for name, array in new.items()}
    return case._replace(arrays=arrays, units=units, cost=cost)


def in_powers_of_two(case, rng):
    return in_other_units(case, lambda count: 2.0 ** rng.integers(-20, 21, count))
