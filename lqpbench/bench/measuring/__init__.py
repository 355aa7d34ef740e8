"""Measuring the layers on one case: time, memory and accuracy."""
