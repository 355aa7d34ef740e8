"""The tuned layer: autograd, the compiled and torch engines, and the fallback."""
