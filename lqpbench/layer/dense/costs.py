"""What the ways to factor an active set cost, in operations at the speed of Cholesky's method."""


def saving_by_inverse(n: int, free: int, rows: int) -> float:
    """Of going through the inverse of Q, over factoring Q on the free variables.

    Gathering and packing a matrix takes about 120 operations an entry, and a product with the
    inverse, which waits for memory, about 8.
    """
    active = n - free + rows
    direct = (free / 3 + 120 + rows) * free * free
    return direct - (active / 3 + 120) * active * active - 8.0 * (rows + 1) * n * n
