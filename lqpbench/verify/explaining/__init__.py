"""From what was seen to findings: one verdict, a likely cause, a small example and a script."""
