"""SciPy's BLAS and LAPACK, for kernels.

Kernels hold matrices by rows and use the upper triangle, which Fortran sees as the lower one.
"""

from typing import Any

from numba import types

from lqpbench.native.language import kernel, reference
from lqpbench.native.structs import Doubles, Integers

_ARGUMENTS = {
    "i": types.CPointer(types.int32),
    "d": types.CPointer(types.float64),
}


def _routine(name: str, arguments: str) -> Any:
    """`library.py` gives the symbol its address."""
    signature = types.void(*(_ARGUMENTS[letter] for letter in arguments))
    return types.ExternalFunction(f"lqpbench_{name}", signature)


# Option letters are passed as int32, whose first byte is the letter on little-endian machines.
_L, _N, _T = b"LNT"
_dpstrf = _routine("dpstrf", "iidiiiddi")
_dgeqp3 = _routine("dgeqp3", "iidiiddii")
_dgeqrf = _routine("dgeqrf", "iididdii")
_dtrsm = _routine("dtrsm", "iiiiiiddidi")
_dsyrk = _routine("dsyrk", "iiiiddiddi")
_dgemm = _routine("dgemm", "iiiiiddididdi")


@kernel
def pivoted_cholesky(H: Doubles, n: int, floor: float, order: Integers, scratch: Doubles) -> int:
    """The rank of H (n, n), which is destroyed. `order` gets the pivots, counted from 1."""
    size, rank = reference(n), reference(0)
    _dpstrf(reference(_L), size, H, size, order, rank, reference(floor), scratch, reference(0))
    return rank[0]


@kernel
def pivoted_qr(
    M: Doubles, rows: int, n: int, order: Integers, scratch: Doubles, scratch_size: int
) -> None:
    """Reorder the rows of M (rows, n); M[i, i] becomes row i's distance from those before it."""
    for i in range(rows):
        order[i] = 0
    size, spare = reference(n), reference(scratch_size - rows)
    _dgeqp3(size, reference(rows), M, size, order, scratch, scratch + rows, spare, reference(0))


@kernel
def plain_qr(M: Doubles, rows: int, n: int, scratch: Doubles, scratch_size: int) -> None:
    """The lower triangle of M (rows, n) becomes L, with LL' = MM'."""
    size, spare = reference(n), reference(scratch_size - rows)
    _dgeqrf(size, reference(rows), M, size, scratch, scratch + rows, spare, reference(0))


@kernel
def solve_rows(U: Doubles, n: int, M: Doubles, rows: int) -> None:
    """Overwrite M (rows, n) with M U^-1."""
    size, lower, plain = reference(n), reference(_L), reference(_N)
    _dtrsm(lower, lower, plain, plain, size, reference(rows), reference(1.0), U, size, M, size)


@kernel
def add_column_products(H: Doubles, n: int, M: Doubles, rows: int) -> None:
    """H (n, n) += M'M, for M (rows, n)."""
    size, one = reference(n), reference(1.0)
    _dsyrk(reference(_L), reference(_N), size, reference(rows), one, M, size, one, H, size)


@kernel
def row_products(M: Doubles, n: int, first: int, rows: int, out: Doubles, stride: int) -> None:
    """out[i, j] = M[i] . M[j] for first <= i < rows and j < rows, with `stride` between rows."""
    size = reference(n)
    _dgemm(
        reference(_T), reference(_N), reference(rows), reference(rows - first), size,
        reference(1.0), M, size, M + first * n, size,
        reference(0.0), out + first * stride, reference(stride),
    )  # fmt: skip
