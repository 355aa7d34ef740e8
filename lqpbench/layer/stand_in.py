"""The torch engine standing in for the compiled one, where kernels cannot be built or run."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from lqpbench.layer.results.answer import Start
from lqpbench.layer.structure.forms import densified
from lqpbench.native.library import KernelsUnavailableError
from lqpbench.qp.problem import QP
from lqpbench.qp.settings import Settings

_Result = TypeVar("_Result")
_has_warned = False


def on_some_engine(
    solve: Callable[[QP, tuple[int, ...], Settings, Start | None], _Result],
    qp: QP,
    batch: tuple[int, ...],
    settings: Settings,
    start: Start | None,
) -> _Result:
    """Each route's kernels load when it first needs them, so only trying can tell."""
    try:
        return solve(qp, batch, settings, start)
    except KernelsUnavailableError as error:
        if settings.engine != "auto":
            raise
        _warn_once(error)
        qp = densified(qp, "The torch engine, which stands in for the compiled solver here,")
    return solve(qp, batch, replace(settings, engine="torch", route="auto"), start)


def _warn_once(error: KernelsUnavailableError) -> None:
    """Python's own once is undone by any change to the filters."""
    global _has_warned
    if not _has_warned:
        _has_warned = True
        advice = 'The slower torch engine takes its place. Pass engine="torch" to silence this.'
        warnings.warn(f"{error}\n{advice}", RuntimeWarning, stacklevel=1)
