import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes a second or two, which a test of something else need not spend."""
    monkeypatch.setattr("lqpbench.report.write.render_png", lambda plot: b"")
