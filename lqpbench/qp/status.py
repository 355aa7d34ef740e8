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

    NONE = 0
    ACTIVE_SET = 1
    ADMM = 2
    FALLBACK = 3
