import pytest
import torch

from lqpbench.problems.planted import Recipe, plant
from tests.layer.awkward.survey import WAYS


@pytest.fixture(params=["compiled", "torch"])
def engine(request):
    return request.param


@pytest.fixture
def planted():
    """Three small members with every block, and their known solutions."""
    return plant(Recipe(n=5, batch=3, inequalities=3, equalities=1, seed=1))


@pytest.fixture
def leaves(planted):
    return [tensor.clone().requires_grad_() for tensor in planted.qp]


@pytest.fixture
def tensor():
    return lambda values: torch.tensor(values, dtype=torch.float64)


@pytest.fixture(params=["dense", "sparse", "torch"])
def way(request):
    """The settings that force each way of solving."""
    return {"engine": "torch"} if request.param == "torch" else {"route": request.param}


@pytest.fixture(params=WAYS)
def any_way(request):
    """Those, and the default."""
    return WAYS[request.param]
