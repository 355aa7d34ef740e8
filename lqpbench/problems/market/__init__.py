"""Weekly returns and factors, from users' files or simulated."""
