"""Compiling, caching and loading kernels, and running them on threads."""
