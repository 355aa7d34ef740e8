"""The rule for gaps. It looks at no week after the training weeks to decide what to keep."""

from datetime import date

import pandas as pd

from lqpbench.market.history import WEEKS_A_YEAR, History
from lqpbench.market.messages import listing
from lqpbench.qp.errors import InputError

LEAST_COVERAGE = 0.9
_LONGEST_BRIDGED_GAP = 4
_LEAST_ASSETS = 2


def returns_across_gaps(prices: pd.DataFrame) -> pd.DataFrame:
    """Each week's return since the last price, if at most four weeks are missing between."""
    prices = prices.asfreq("7D")
    return (prices / prices.ffill(limit=_LONGEST_BRIDGED_GAP).shift() - 1).iloc[1:]


def drop_sparse(history: History, split: date | None) -> History:
    """Keep the assets that have returns in nine of ten weeks before `split` (default: in all)."""
    returns, name = history.returns, history.source
    notes = list(history.notes)
    counts = returns.notna().sum(axis=1)
    if len(empty := returns.index[counts == 0]):
        notes.append(f"{name}: dropped weeks without any return: {listing(empty.strftime('%F'))}.")
    returns = returns[counts > 0]
    _check_length(name, returns)
    training = returns[returns.index < pd.Timestamp(split)] if split else returns
    if training.empty:
        training = returns
    listed = training.notna().cummax().sum(axis=1)
    start = listed.index[2 * listed >= listed.iloc[-1]][0]
    if start > returns.index[0]:
        notes.append(f"{name}: dropped the weeks before {start:%F}, when most assets had no price.")
    returns, training = returns[start:], training[start:]
    reasons = {
        f"with returns in under {LEAST_COVERAGE:.0%} of the weeks up to {training.index[-1]:%F}": (
            sparse := training.notna().mean() < LEAST_COVERAGE
        ),
        "whose price never moves": ~sparse & (training.abs().max() == 0),
    }
    for reason, dropped in reasons.items():
        if names := list(dropped.index[dropped]):
            notes.append(f"{name}: dropped {len(names)} asset(s) {reason}: {', '.join(names)}.")
            returns = returns.drop(columns=names)
    if returns.shape[1] < _LEAST_ASSETS:
        raise InputError(
            f"{name} has {returns.shape[1]} usable asset(s), and a portfolio needs "
            f"{_LEAST_ASSETS}; give more assets, or fewer gaps. {' '.join(notes)}".strip()
        )
    _check_length(name, returns)
    return History(returns, name, (*notes, *_describe_gaps(name, returns)))


def _check_length(name: str, returns: pd.DataFrame) -> None:
    if len(returns) < WEEKS_A_YEAR:
        span = f" ({returns.index[0]:%F} to {returns.index[-1]:%F})" if len(returns) else ""
        raise InputError(
            f"{name}: the history is too short, with {len(returns)} weekly returns{span}; "
            f"give at least {WEEKS_A_YEAR}."
        )


def _describe_gaps(name: str, returns: pd.DataFrame) -> list[str]:
    missing = returns.isna()
    gaps = [
        f"{asset} ({count} from {missing[asset].idxmax():%F})"
        for asset, count in missing.sum().items()
        if count
    ]
    return [f"{name}: missing weekly returns count as zero: {listing(gaps)}."] if gaps else []
