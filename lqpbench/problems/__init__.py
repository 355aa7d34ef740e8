"""Seeded generators, planted solutions, and readers for problem files."""
