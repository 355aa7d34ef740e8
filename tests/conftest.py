import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=20, derandomize=True, **_COMMON)
settings.register_profile("long", max_examples=1000, derandomize=False, **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public test problems and market data, which the project does not ship."""
    if not os.environ.get("LQPBENCH_DATA"):
        pytest.skip("LQPBENCH_DATA does not name a folder of test problems and market data")
    return Path(os.environ["LQPBENCH_DATA"]).resolve()
