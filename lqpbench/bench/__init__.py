"""Measuring one case, sweeps, stored results and the regression gate."""
