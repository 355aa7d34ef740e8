"""What the compiled routes share."""
