"""What happened to each member of a batch."""

from enum import IntEnum


class Status(IntEnum):
    """The outcome for one member. `Solution.status` compares with these."""

    SOLVED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NONCONVEX = 4
    INVALID = 5


class Method(IntEnum):
    """What produced a member's answer. `Solution.method` compares with these."""

    NONE = 0  # not solved
    ACTIVE_SET = 1  # the finish, from a first guess, a warm start or the dual method
    ADMM = 2  # the finish, after ADMM
    MULTIPLIERS = 3  # the finish, after the method of multipliers
    FALLBACK = 4  # the finish, after PIQP
    INTERIOR_POINT = 5  # the finish, after the sparse route's interior-point method
