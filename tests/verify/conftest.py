import pytest

from lqpbench.verify.explaining import summary


@pytest.fixture
def no_shrinking(monkeypatch):
    """Shrinking comes after the verdicts and changes none, but takes most of a failing run."""
    monkeypatch.setattr(summary, "_MOST_CALLS", -1)
