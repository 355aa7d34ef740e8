"""Affine maps in a few tensor operations, so that autograd and `torch.func` see through them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lqpbench.compat.models.terms import CONSTANT, Terms

# A map from parameters is a matrix product if at least this share of its matrix is filled.
_DENSE_SHARE = 0.25


class Spread:
    """Adds entry i of a vector to the place `places[i]` of one with `size` entries."""

    def __init__(self, places: np.ndarray, size: int) -> None:
        self.size, self.places = size, _index(places, size)

    def __call__(self, values: Tensor, base: Tensor | None) -> Tensor:
        if self.places is None:
            return values if base is None else values + base
        base = values.new_zeros(()) if base is None else base
        if base.ndim > values.ndim:
            values = values.expand(len(base), -1)
        base = base.expand(*values.shape[:-1], self.size)
        return base.index_add(-1, self.places.to(values.device), values)


class Affine:
    """A vector of `size` entries that is affine in the parameters.

    It has a batch dimension, and needs a gradient, only if a parameter that it depends on does.
    """

    def __init__(self, terms: Terms, places: np.ndarray, size: int, sizes: Sequence[int]) -> None:
        """Term t adds to the entry `places[t]`. `sizes` are those of the parameters."""
        fixed = terms.slots == CONSTANT
        constant = np.bincount(places[fixed], terms.values[fixed], size).astype(np.float64)
        self.constant = torch.from_numpy(constant) if fixed.all() or constant.any() else None
        order = np.flatnonzero(~fixed)[np.argsort(places[~fixed], kind="stable")]
        places, slots, values = places[order], terms.slots[order], terms.values[order]
        starts = np.cumsum([1, *sizes])
        owners = np.searchsorted(starts, slots, "right") - 1
        self.inputs: list[int] = np.unique(owners).tolist()
        used = np.isin(np.arange(len(sizes)), self.inputs) * np.array(sizes, dtype=np.int64)
        slots, width = slots - starts[owners] + (used.cumsum() - used)[owners], int(used.sum())
        self.matrix = self.slots = self.factors = None
        if len(values) > max(size + width, _DENSE_SHARE * size * width):
            matrix = np.bincount(slots * size + places, values, width * size)
            self.matrix, places = torch.from_numpy(matrix.reshape(width, size)), np.arange(size)
        elif self.inputs:
            self.slots = _index(slots, width)
            if (values != 1).any():
                self.factors = torch.tensor(values[0] if (values == values[0]).all() else values)
        self.spread = Spread(places, size)

    def __call__(self, parameters: Sequence[Tensor], device: torch.device) -> Tensor:
        """Each parameter is flat, with one batch dimension or none."""
        constant = None if self.constant is None else self.constant.to(device)
        if not self.inputs and constant is not None:
            return constant
        parts = [parameters[index] for index in self.inputs]
        values = parts[0]
        if len(parts) > 1:
            batch = max((part.shape[:-1] for part in parts), key=len)
            values = torch.cat([part.expand(*batch, -1) for part in parts], -1)
        if self.matrix is not None:
            values = values @ self.matrix.to(device)
        if self.slots is not None:
            values = values.index_select(-1, self.slots.to(device))
        if self.factors is not None:
            values = values * self.factors.to(device)
        return self.spread(values, constant)


class Selection:
    """Picks an array of the shape of `places` from a vector of `size` entries; -1 gives a zero."""

    def __init__(self, places: np.ndarray, size: int) -> None:
        self.shape, self.has_zeros = places.shape, bool((places < 0).any())
        self.places = _index(places.ravel() % (size + 1), size + self.has_zeros)

    def __call__(self, vector: Tensor) -> Tensor:
        if self.has_zeros:
            vector = torch.nn.functional.pad(vector, (0, 1))
        if self.places is not None:
            vector = vector.index_select(-1, self.places.to(vector.device))
        return vector if len(self.shape) == 1 else vector.reshape((*vector.shape[:-1], *self.shape))


def _index(places: np.ndarray, size: int) -> Tensor | None:
    """None for every place in its order, which needs no operation."""
    return None if np.array_equal(places, np.arange(size)) else torch.from_numpy(places)
