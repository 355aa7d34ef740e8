"""Tensors as kernels see them: contiguous, by address."""

from math import prod

from torch import Tensor

from lqpbench.qp.errors import InputError


def plain_address(tensor: Tensor) -> int:
    """0 unless a kernel can read the tensor where it lies."""
    return tensor.data_ptr() if tensor.is_contiguous() and not tensor.is_neg() else 0


class Addresses:
    """Keeps alive what it gives the address of, so it must outlive every thread of a call."""

    def __init__(self, batch: tuple[int, ...]) -> None:
        self.batch, self.count = batch, prod(batch)
        self.held: list[object] = []

    def address(self, tensor: Tensor | None) -> int:
        if tensor is None:
            return 0
        if not tensor.is_contiguous() or tensor.is_neg():
            tensor = tensor.contiguous().resolve_neg()
        self.held.append(tensor)
        return tensor.data_ptr()

    def locate(self, tensor: Tensor | None, shape: tuple[int, ...]) -> tuple[int, int]:
        """The address of an input's first member, and the step to the next."""
        if tensor is None:
            return 0, 0
        given = tensor.shape
        if not tensor.data_ptr() and tensor.numel():
            raise InputError(
                f"an input is a {type(tensor).__name__} that has no memory of its own; "
                'pass plain tensors, or engine="torch".'
            )
        if given == shape:
            return self.address(tensor), 0
        full = (*self.batch, *shape)
        if given != full:
            tensor = tensor.expand(full)
        if self.count > 1 and not any(tensor.stride()[: len(self.batch)]):
            return self.address(tensor[(0,) * len(self.batch)]), 0
        return self.address(tensor), prod(shape)
