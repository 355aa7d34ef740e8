"""Fitting and checking the model that chooses a route."""
