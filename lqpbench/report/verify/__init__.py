"""The report of `lqpbench verify`."""
