import pytest

from lqpbench.verify import check_layer
from tests.verify.faulty import FAULTS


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
