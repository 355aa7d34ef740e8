"""The CPU engine: numba kernels that solve one member at a time, threaded across the batch."""
