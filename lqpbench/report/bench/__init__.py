"""The report of `lqpbench bench`."""
