"""The examinations. Each runs the layer on one case, and yields outcomes of one or more checks."""
