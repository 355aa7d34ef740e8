"""The regression gate: two sets of results in, findings out."""
