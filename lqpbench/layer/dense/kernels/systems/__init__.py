"""Factoring and solving the KKT system of an active set."""
