"""Decision-focused learning: costs of a linear program, learned for the decisions they give."""
