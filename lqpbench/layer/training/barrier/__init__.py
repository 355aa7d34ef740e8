"""The barrier problem: its minimiser and derivatives, in a kernel or in tensor operations."""
