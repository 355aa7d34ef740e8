"""Solving exactly from a guess at the active set, and certifying the outcome."""
