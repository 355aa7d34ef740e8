"""How large a market file may be."""

from lqpbench.native.memory import available_bytes
from lqpbench.qp.errors import TooLargeError

MAX_BYTES = 4 << 30
MAX_VALUES = 100_000_000
# What reading still allocates for each value that it has counted.
_BYTES_A_VALUE = 20
_SMALL = 1_000_000
_GIB = 2**30


def check_bytes(name: str, count: int, held: bool = False) -> None:
    """Text passes through a block at a time. What must be `held` whole gets a quarter."""
    if count > (limit := MAX_BYTES // 4 if held else MAX_BYTES):
        raise too_large(name, f"holds more than {limit / _GIB:g} GiB, the limit once unpacked")


def check_values(name: str, count: int) -> None:
    if count > MAX_VALUES:
        raise too_large(name, f"has more than {MAX_VALUES:,} values, the limit for a market file")
    if count > _SMALL and count * _BYTES_A_VALUE > (free := available_bytes()):
        raise too_large(
            name, f"does not fit in memory: {free / _GIB:.1f} GiB is left for {count:,} values"
        )


def too_large(name: str, cause: str) -> TooLargeError:
    return TooLargeError(f"{name} {cause}; keep fewer assets or years, or weekly rows only.")
