"""Constant-correlation GARCH(1,1): fitted on the training weeks, then run forward."""

import warnings

import numpy as np


def forecast_covariances(factors: np.ndarray, training: int) -> tuple[np.ndarray, list[int]]:
    """(weeks, k, k) covariances, where that of week t uses the first `training` rows and rows < t.

    Also returns the factors whose fit failed, and whose variance is therefore constant.
    """
    scale = factors[:training].std(axis=0)
    standard = factors / scale
    fits = [_fit(column) for column in standard[:training].T]
    constant = np.array([0.0, 1.0, 0.0, 0.0])
    mean, omega, alpha, beta = np.array([constant if fit is None else fit for fit in fits]).T
    shocks = standard - mean
    # arch's own filter bounds the variance by that of the whole sample, which would look ahead.
    variances = np.ones_like(shocks)
    for week in range(1, len(shocks)):
        variances[week] = omega + alpha * shocks[week - 1] ** 2 + beta * variances[week - 1]
    volatilities = np.sqrt(variances)
    correlation = np.atleast_2d(np.corrcoef((shocks / volatilities)[:training].T))
    volatilities *= scale
    covariances = volatilities[:, :, None] * correlation * volatilities[:, None, :]
    return covariances, [index for index, fit in enumerate(fits) if fit is None]


def _fit(series: np.ndarray) -> np.ndarray | None:
    """The mean, omega, alpha and beta, or None if the optimiser did not converge."""
    # Importing arch and fitting both change the process's warning filters.
    with warnings.catch_warnings(action="ignore"):
        from arch import arch_model

        model = arch_model(np.ascontiguousarray(series), p=1, q=1, rescale=False)
        fit = model.fit(disp="off", show_warning=False)
    return None if fit.convergence_flag else fit.params.to_numpy()
