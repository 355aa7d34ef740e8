"""Experiments 3 and 4: their data, their models and their backtest."""
