"""From one asset's raw fields to values that splits and dividends do not disturb."""

import numpy as np
import pandas as pd

from lqpbench.market.words import CRSP_RETURNS, Field, field_of, simplify

_CRSP_MISSING = (-44, -55, -66, -77, -88, -99)
# In these a negative price is the midpoint of a quote, and zero is a missing price.
_CRSP_PRICES = ("prc", "dlyprc")
# These count the extra shares of a split: 3 for four to one.
_CRSP_EXTRA_SHARES = ("facpr", "disfacpr")
# How French's library marks a missing return, in its factors and its portfolios alike.
_FRENCH_MISSING = (-99.99, -999.0)
# The power of each cumulative factor in the adjusted price, as CRSP and Compustat define them.
_POWERS = {"cfacpr": -1, "dlycumfacpr": -1, "ajexdi": -1, "trfd": 1}
# A change of the log price this large is more likely a split than a day's move.
_SPLIT = 0.2
# Rounding parts a stated return from the price's change by less than this, or a few usual errors.
_ROUNDING, _USUAL_ERRORS = 6e-5, 20
_AGREEMENT = 0.25
_DOUBT = 6
_STEADY = 1e-4
_ALL_BUT_NOTHING = 1e-12


def corrected_returns(fields: dict[str, np.ndarray]) -> np.ndarray:
    """The first field's returns without their codes, and with CRSP's return at delisting."""
    returns, *others = (_without_codes(name, values) for name, values in fields.items())
    for last in others:
        returns = np.where(np.isnan(last), returns, (1 + np.nan_to_num(returns)) * (1 + last) - 1)
    return returns


def corrected_prices(fields: dict[str, np.ndarray], splits_only: bool) -> np.ndarray:
    """The first field's prices, oldest first, corrected by whatever the others hold."""
    (name, prices), *rest = fields.items()
    if simplify(name) in _CRSP_PRICES:
        prices = np.where(prices == 0, np.nan, np.abs(prices))
    if (prices <= 0).any() or np.isnan(prices).all():
        return prices
    others = {simplify(name): _without_codes(name, values) for name, values in rest}
    delisting = others.pop("dlret", None)
    stated = [others.pop(word) for word in list(others) if field_of(word) is Field.RETURN]
    if splits_only:
        others.pop("trfd", None)
    for word in sorted(others.keys() & _POWERS):
        prices = prices * _filled(others[word]) ** _POWERS[word]
    for word in sorted(others.keys() - _POWERS):
        prices = _without_splits(prices, others[word] + (word in _CRSP_EXTRA_SHARES))
    for returns in stated:
        prices = _following(prices, returns, splits_only)
    if delisting is not None and not splits_only:
        last = _filled(prices) * (1 + delisting).clip(_ALL_BUT_NOTHING)
        prices = np.where(np.isnan(last), prices, last)
    return prices


def _without_codes(name: str, returns: np.ndarray) -> np.ndarray:
    codes = _FRENCH_MISSING + (_CRSP_MISSING if simplify(name) in CRSP_RETURNS else ())
    return np.where(np.isin(returns, codes), np.nan, returns)


def _filled(levels: np.ndarray) -> np.ndarray:
    """A level holds until the next one, and the first holds from the start."""
    return pd.Series(np.where(levels > 0, levels, np.nan)).ffill().bfill().fillna(1.0).to_numpy()


def _without_splits(prices: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Vendors differ on whether a factor is cumulative, which way up it is, and whether the prices
    have it already. The prices tell, on the days when it changes."""
    stays = np.isclose(factor[1:], factor[:-1], _STEADY, 0, equal_nan=True)
    if 2 * stays.sum() <= len(stays):
        return prices  # It changes all the time, and so is a factor of another kind.
    cumulative = (stays & (factor[1:] > 0) & ~np.isclose(factor[1:], 1, _STEADY)).any()
    logs = np.log(_filled(factor) if cumulative else np.where(factor > 0, factor, 1.0))
    logs = logs if cumulative else logs.cumsum()
    known = ~np.isnan(prices)
    moves, steps = np.diff(np.log(prices[known])), np.diff(logs[known])
    misfits = {power: np.square(moves + power * steps).sum() for power in (1, 0, -1)}
    # The usual form stands unless another fits better by more than a day's move explains.
    misfits[int(cumulative)] -= _DOUBT * min(misfits.values()) / max(len(moves), 1)
    return prices * np.exp(logs * min(misfits, key=misfits.__getitem__))


def _following(prices: np.ndarray, stated: np.ndarray, splits_only: bool) -> np.ndarray:
    """Prices that change by the stated return on the days when that differs from their own.

    On most days the two must agree. That settles the unit of the returns, and keeps out returns
    over other spans, such as the next day's.
    """
    filled = _filled(prices)
    changes = np.append(np.nan, filled[1:] / filled[:-1] - 1)
    both = ~np.isnan(changes + stated + prices) & (changes != 0)
    if not both.any():
        return prices
    readings = (stated, stated / 100, np.expm1(stated.clip(max=10)))
    returns = min(readings, key=lambda reading: np.median(np.abs(reading - changes)[both]))
    usual_error = np.median(np.abs(returns - changes)[both])
    if usual_error >= _AGREEMENT * np.median(np.abs(changes[both])):
        return prices
    ratios = (1 + returns).clip(_ALL_BUT_NOTHING) / (1 + changes)
    least = _SPLIT if splits_only else max(_ROUNDING, _USUAL_ERRORS * usual_error)
    differs = (np.abs(np.log(ratios)) > least) & (returns >= -1) & ~np.isnan(prices)
    return prices * np.where(differs, ratios, 1.0).cumprod()
