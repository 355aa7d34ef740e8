"""What the decision-focused experiment compares. Imports nothing heavy."""

from dataclasses import dataclass

NAME = "decision-focused"
TRIALS, STEPS = 5, 100
DEGREES = (2, 6)
SAMPLES = {"training": 1000, "validation": 250, "test": 1000}
LEARNING_RATES = (0.05, 0.2)
CHECKS = 4  # times in a run that the validation regret is measured
LEAST_SQUARES, EXACT = "least squares", "exact gradients"
# The settings of `QPLayer` that are compared, with the values that are tried.
STRENGTHS = {
    "ridge": (0.1, 1.0, 10.0),
    "smoothing": (0.01, 0.1, 1.0),
    "gradient_smoothing": (0.01, 0.1, 1.0),
}
METHODS = (LEAST_SQUARES, EXACT, *STRENGTHS)


@dataclass(frozen=True, kw_only=True)
class Trial:
    """Every method on one draw of the data. The seed also fixes the mini-batches."""

    task: str
    degree: int
    seed: int
    steps: int
    batch: int
    learning_rates: tuple[float, ...]
    threads: int
