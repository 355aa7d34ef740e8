"""The dense route: compiled kernels that take one member at a time."""
