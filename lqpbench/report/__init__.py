"""Stored results as tables, plots and HTML."""
