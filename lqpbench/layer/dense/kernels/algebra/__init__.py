"""Vectors, symmetric products and Cholesky's method."""
