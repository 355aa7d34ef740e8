"""The formats of problem files. `qp_files.py` is the way in."""
