"""Measured figures as people read them."""

import math

MISSING = "n/a"


def significant(value: float, digits: int = 3) -> str:
    """Rounded to `digits` figures, and never in exponent form."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(0, digits - 1 - math.floor(math.log10(abs(rounded))))}f}"


def format_seconds(seconds: float | None) -> str:
    if seconds is None:
        return MISSING
    return f"{significant(seconds)} s" if seconds >= 1 else f"{significant(seconds * 1e3)} ms"


def format_bytes(count: float | None) -> str:
    if count is None:
        return MISSING
    for unit, size in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= size:
            return f"{significant(count / size)} {unit}"
    return f"{count:.0f} B"


def format_error(error: float | None) -> str:
    return MISSING if error is None else f"{error:.1e}"


def format_ratio(ratio: float) -> str:
    return f"{significant(ratio, 2 if 2 <= ratio < 10 else 3)}x"


def format_share(share: float | None) -> str:
    """A percentage that never rounds to all or to none."""
    if share is None:
        return MISSING
    return f"{min(max(share, 0.01), 0.99) if 0 < share < 1 else share:.0%}"
