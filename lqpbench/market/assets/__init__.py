"""From a table's rows to each asset's dates and values."""
