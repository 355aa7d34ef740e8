"""`record`, and the recorder that turns the calls it is shown into files."""

import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from math import inf
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lqpbench.qp.errors import InputError
from lqpbench.recording.hooks import watching
from lqpbench.recording.sample import Kept, Rank, Sample

if TYPE_CHECKING:
    from lqpbench.recording.arrays import Inputs

DEFAULT_CALLS = 20
DEFAULT_MEGABYTES = 200.0


@contextmanager
def record(
    out: str | os.PathLike[str],
    *,
    max_calls: int = DEFAULT_CALLS,
    max_megabytes: float = DEFAULT_MEGABYTES,
) -> Iterator[None]:
    """Keep in the folder `out` a sample of the QPs that this process solves inside the block.

    It sees qpth's `QPFunction`, cvxpylayers' `CvxpyLayer`, `QPLayer`, `solve_qp` and
    `lqpbench.compat`. `lqpbench bench --problems` and `verify --problems` read the folder.
    """
    if not isinstance(max_calls, Integral) or max_calls < 1:
        raise InputError(f"max_calls is {max_calls!r}; pass a whole number of at least 1.")
    if not (isinstance(max_megabytes, Real) and max_megabytes > 0):
        raise InputError(f"max_megabytes is {max_megabytes!r}; pass a positive number.")
    recorder = Recorder(_free_folder(out), Sample(max_calls, 1e6 * max_megabytes))
    with watching(recorder.watch):
        try:
            yield
        finally:
            recorder.say(recorder.summary())


class Recorder:
    """A file is whole before its call starts, so that no crash can lose it."""

    def __init__(self, folder: Path, sample: Sample) -> None:
        self.folder, self.sample, self.calls = folder, sample, 0
        self._sizes: dict[Hashable, int] = {}
        self._said: set[str] = set()
        self._last_raised: int | None = None
        self._process, self._lock = os.getpid(), threading.Lock()

    def watch(self, layer: str, describe: Callable[[], "Inputs"], solve: Callable[[], Any]) -> Any:
        """Return `solve()`. No fault in recording reaches the caller."""
        if os.getpid() != self._process:
            return solve()
        inputs = None
        with self._lock, self._guard(layer):
            number = self.calls = self.calls + 1
            inputs = describe()
            self._offer(layer, number, inputs, self.sample.rank(inputs.kind(), number))
        try:
            return solve()
        except Exception as error:
            if inputs is not None:
                with self._lock, self._guard(layer):
                    self._keep_raised(layer, number, inputs, error)
            raise

    def summary(self) -> str:
        if not self.calls:
            return (
                "no call of a QP layer was seen. Calls in other processes and inside "
                "torch.compile are not; use `with lqpbench.record(DIR):` where the layer runs."
            )
        kept = self.sample.kept.values()
        megabytes = sum(call.size for call in kept) / 1e6
        return f"kept {len(kept)} of {self.calls} calls in {self.folder} ({megabytes:.2g} MB)."

    def say(self, text: str) -> None:
        if text not in self._said and os.getpid() == self._process:
            self._said.add(text)
            print(f"lqpbench record: {text}", file=sys.stderr)

    def _keep_raised(self, layer: str, number: int, inputs: "Inputs", error: Exception) -> None:
        """The latest such call outranks all. An earlier one stays while there is room."""
        kept, earlier = self.sample.kept, self._last_raised
        if earlier is not None and earlier in kept:
            rank = (inf, -earlier) if earlier == min(kept) else (earlier & -earlier, earlier)
            kept[earlier] = kept[earlier]._replace(rank=rank)
        self._last_raised = number
        self._offer(layer, number, inputs, (inf, 0), f"{type(error).__name__}: {error}"[:2000])

    def _offer(
        self, layer: str, number: int, inputs: "Inputs", rank: Rank, raised: str | None = None
    ) -> None:
        sample, kind = self.sample, inputs.kind()
        # The last call of its kind tells its size, which spares encoding one that has no room.
        if number not in sample.with_call(number, Kept(rank, self._sizes.get(kind, 0))):
            return
        data = inputs.encoded(layer, number, raised)
        self._sizes[kind] = len(data)
        if len(data) > sample.most_bytes:
            raise InputError(f"it takes {len(data) / 1e6:.3g} MB; raise the limit on megabytes.")
        kept = sample.with_call(number, Kept(rank, len(data)))
        if number in kept:
            partial = self.folder / ".partial"
            try:
                partial.write_bytes(data)
                partial.replace(self._path(number))
            finally:
                partial.unlink(missing_ok=True)
            dropped, sample.kept = sample.kept.keys() - kept.keys(), kept
            for old in dropped:
                self._path(old).unlink(missing_ok=True)

    def _path(self, number: int) -> Path:
        return self.folder / f"call-{number:07}.npz"

    @contextmanager
    def _guard(self, layer: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.say(f"a call of {layer} was not kept: {error}")


def _free_folder(out: str | os.PathLike[str]) -> Path:
    # Absolute, as the program may change its directory.
    folder = Path(out).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out} cannot be a folder ({error.strerror}); choose another.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{out} is not writable; choose another folder.")
    if any(folder.glob("call-*.npz")):
        raise InputError(f"{out} already holds a recording; choose another folder, or empty it.")
    return folder
