"""The torch engine: the same method in batched tensor operations, for any device."""
