"""The layout of a member's record: its status, its active set and its scales.

Both engines stack a member's constraints as lower <= Kz <= upper with K = [I; A; G]. Duals, roles
and scales follow that order.
"""

# The columns of a member's record. After them come a role, then a scale, for each row of K.
STATUS, ITERATIONS, METHOD, DEGENERATE, ROUTE = range(5)
PRIMAL_RESIDUAL, DUAL_RESIDUAL, AUGMENTATION = range(5, 8)
HEADER = 8

# Routes. Only the first leaves a record of the rows' roles and scales.
AS_GIVEN, PRESOLVED, SPARSE, LOW_RANK = range(4)

# Roles. Rows at a bound are linearly independent, and Q is positive definite on what they and the
# pinned variables leave free, so the KKT system of these rows has one solution.
AT_LOWER, INACTIVE, AT_UPPER = -1, 0, 1
PINNED = 2  # a variable along which the objective is flat, held where it is
