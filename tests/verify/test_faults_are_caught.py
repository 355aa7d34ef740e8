import pytest

from lqpbench.verify import check_layer
from lqpbench.verify.strategies import Recipe, plant
from tests.verify.faulty import FAULTS, needs_every_gradient


@pytest.mark.usefixtures("no_shrinking")
@pytest.mark.parametrize("fault", FAULTS)
def test_the_default_check_finds_and_names_the_fault(fault):
    layer, (check, name), words = FAULTS[fault]
    report = check_layer(layer)
    assert not report.passed
    assert report.finding(check, name).verdict == "fail"
    assert words in str(report)
    if fault.startswith("0.1%"):
        assert {each.input for each in report.failures} == {name}
        assert report.finding("finite-differences", name).verdict == "fail"


@pytest.mark.usefixtures("no_shrinking")
def test_own_problems_also_ask_for_each_gradient_alone():
    report = check_layer(needs_every_gradient, problems=plant(Recipe(equalities=1, bounds=())).qp)
    assert "only b requires" in report.finding("gradient", "b").message
