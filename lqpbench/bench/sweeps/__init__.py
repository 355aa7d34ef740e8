"""Suites of cases, and running them one after another or on Dask."""
