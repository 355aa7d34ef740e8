"""The ways to find a member's active set."""
