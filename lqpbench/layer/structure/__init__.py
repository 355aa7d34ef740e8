"""Inspecting the inputs, presolve, choosing a route, and mapping back."""
