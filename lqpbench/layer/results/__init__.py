"""What every route returns, and the `Solution` or the error that it becomes."""
