"""The paper's ADMM layer and its three backward passes."""
