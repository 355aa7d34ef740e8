"""The report of `lqpbench experiment`."""
