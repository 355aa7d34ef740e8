"""Problem, settings, solution, status, errors and input checks."""
