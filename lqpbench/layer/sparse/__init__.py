"""The sparse route: one symbolic factorisation, and members side by side in vector lanes."""
