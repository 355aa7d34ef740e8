"""The flags and checked values that several commands share."""
