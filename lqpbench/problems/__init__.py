"""Seeded generators, planted solutions, and readers for problem and market files."""
