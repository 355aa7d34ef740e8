"""Which problems a layer is tried on, planted or the user's own, and the record of each try."""
