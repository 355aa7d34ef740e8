"""Oracles and checks for any QP layer."""
