"""The method as numba kernels. Only `lowering.py` imports these, when there is no cached build."""
