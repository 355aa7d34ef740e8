"""Calling the layer under test, in a process where it can do no harm."""
