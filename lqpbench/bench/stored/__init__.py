"""Stored results: their format, their rows, and the folder that holds them."""
