"""Reading a member, checking and scaling it, and writing its answer."""
