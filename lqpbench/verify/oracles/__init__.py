"""The right answers: a certified solver, the KKT derivative and finite differences."""
