"""asv's benchmarks, thin classes over `lqpbench.bench`. See docs/regressions.md."""
