"""The errors that callers can catch."""

from typing import Any


class InputError(ValueError):
    """An argument, option or file cannot be used. The message gives the cause and the remedy."""


class UnknownSettingError(InputError, TypeError):
    """No setting has this name. Python itself raises a `TypeError` for an unknown keyword."""


class TooLargeError(InputError, MemoryError):
    """The work would not fit in memory."""


class SolveError(RuntimeError):
    """Some members of a batch were not solved.

    Attributes:
        solution: the whole batch's `Solution`, as `on_failure="mask"` returns it.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class InfeasibleError(SolveError, ValueError):
    """No point meets the constraints."""


class UnboundedError(SolveError, ValueError):
    """The objective falls without limit."""


class NonConvexError(SolveError, ValueError):
    """Q has a negative eigenvalue that rounding does not explain."""


class InvalidDataError(SolveError, ValueError):
    """An input holds NaN, or an infinity where none is allowed."""


class NotConvergedError(SolveError):
    """No method reached the tolerance."""
