"""The report of `lqpbench gate`."""
