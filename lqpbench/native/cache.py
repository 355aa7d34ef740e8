"""Where compiled kernels are kept between processes."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from secrets import token_hex


def stored_copies(name: str) -> Iterator[tuple[Path, bytes]]:
    for folder in _folders():
        try:
            content = (folder / name).read_bytes()
        except OSError:
            continue
        yield folder / name, content


def store(name: str, content: bytes) -> Path | None:
    """In the first folder that takes it. No reader sees a half-written file."""
    for folder in _folders():
        draft = folder / f"{name}.{token_hex(8)}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content)
            return draft.replace(folder / name)
        except OSError:
            with suppress(OSError):
                draft.unlink()
    return None


def writable_folder() -> Path | None:
    return next(filter(_is_writable, _folders()), None)


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
        if _is_writable(Path(chosen)):
            return
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # A user without a home keeps the "~".
    if os.path.isabs(home):
        yield Path(home) / "lqpbench"
    yield Path(__file__).parent / "__pycache__"


def _is_writable(folder: Path) -> bool:
    trial = folder / token_hex(8)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial.write_bytes(b"0")
        trial.unlink()
    except OSError:
        return False
    return True
