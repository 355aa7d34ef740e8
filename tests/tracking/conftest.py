from dataclasses import asdict

import pytest

from lqpbench.bench.stored.results import Results, save_results
from lqpbench.bench.stored.rows import BenchRow


@pytest.fixture(scope="session")
def row():
    """Makes the stored row of a sound layer whose two passes take `seconds` together."""

    def make(layer="lqp", seconds=0.01, trials=7, **changes):
        halves = [seconds / 2 * (1 + (trial - trials // 2) / 1000) for trial in range(trials)]
        case = {"suite": "paper", "problem": "", "n": 10, "batch": 8, "dtype": "float64"}
        sound = BenchRow(
            **case,
            tol=1e-5,
            layer=layer,
            machine="here",
            batch_used=8,
            construction_seconds=[1e-4],
            forward_seconds=halves,
            backward_seconds=halves,
            forward_peak_bytes=40 << 20,
            backward_peak_bytes=20 << 20,
            saved_bytes=10_000,
            iterations=20.0,
            fallback_share=0.0,
            members_checked=8,
            solved_share=1.0,
            solution_error=1e-14,
            gradient_error=1e-13,
            gradient_errors={"Q": 1e-13, "p": 1e-14},
        )
        return asdict(sound) | changes

    return make


@pytest.fixture(scope="session")
def results():
    def make(rows, **changes):
        known = {"environment": {"threads": 2}, "settings": {"data": "Test data."}, "seeds": [0]}
        return Results(kind="bench", rows=rows, **{**known, "complete": True, **changes})

    return make


@pytest.fixture
def store(results, tmp_path):
    """Stores rows in a new folder, and returns its path as a command takes it."""

    def make(name, rows, **changes):
        (tmp_path / name).mkdir(parents=True)
        save_results(results(rows, **changes), tmp_path / name)
        return str(tmp_path / name)

    return make
