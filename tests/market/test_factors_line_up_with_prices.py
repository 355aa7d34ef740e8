from datetime import date

import numpy as np
import pandas as pd
import pytest

from lqpbench import InputError
from lqpbench.market.factors import align, read_factors

SPLIT = date(2019, 2, 1)


@pytest.fixture
def percent():
    days = pd.bdate_range("2018-01-01", "2019-03-01")
    values = np.random.default_rng(1).normal(0, 1, (len(days), 3)).round(2)
    return pd.DataFrame(values, days, ["Mkt-RF", "SMB", "RF"])


@pytest.fixture
def factors(tmp_path):
    def factors(text, **options):
        (path := tmp_path / "factors.csv").write_text(text)
        return read_factors(path, **options)

    return factors


def as_french(percent, form="%Y%m%d"):
    """The library's layout, with words and figures of our own."""
    table = percent.to_csv(date_format=form, float_format="%8.2f", lineterminator="\r\n")
    annual = " Annual Factors: January-December\r\n,Mkt-RF,SMB,RF\r\n  2018,  1.00,  2.00,  3.00"
    return f"Made in 201903.\r\nRates, by others.\r\n\r\n{table}\r\n{annual}\r\n\r\n(c) 2019"


def test_daily_percent_is_compounded_into_weekly_fractions(percent, factors):
    weekly = factors(as_french(percent)).returns
    assert list(weekly) == ["MKT-RF", "SMB"]
    expected = (1 + percent.loc["2018-01-08":"2018-01-12"] / 100).prod() - 1
    np.testing.assert_allclose(weekly.loc["2018-01-12"], expected[:2])
    for plain in (percent, percent / 100, weekly, 100 * weekly):
        np.testing.assert_allclose(factors(plain.to_csv()).returns, weekly, atol=1e-14)


@pytest.mark.parametrize("day", ["2018-01-01", "2018-03-06"])
def test_the_missing_code_is_a_reported_gap(day, percent, factors):
    percent.loc[day, "SMB"] = 0
    expected = factors(as_french(percent)).returns
    percent.loc[day, "SMB"] = -99.99
    history = factors(as_french(percent))
    np.testing.assert_allclose(history.returns, expected)
    assert day in history.notes[-1]


def test_weeks_dated_monday_are_moved_with_a_note(percent, factors):
    fridays = percent.resample("W-FRI").sum()
    history = factors(fridays.shift(-4, freq="D").to_csv())
    assert list(history.returns.index) == list(fridays.index)
    assert "--week-label end" in history.notes[0]


def test_monthly_factors_are_refused(percent, factors):
    with pytest.raises(InputError, match=r"factors\.csv: its rows are monthly .* be aligned"):
        factors(as_french(percent.resample("ME").sum(), "%Y%m"))


def test_weeks_beyond_the_factors_are_dropped_and_reported(percent, factors, prices, read):
    stocks, drivers = align(read(prices.to_csv()), factors(percent[:"2019-02-08"].to_csv()), SPLIT)
    assert list(stocks.returns.index) == list(drivers.returns.index) == list(prices.index[1:-2])
    assert "dropped 2 week(s)" in stocks.notes[-1]


def test_weeks_that_end_on_other_days_need_daily_factors(percent, factors, prices, read):
    wednesdays = read(prices.shift(-2, freq="D").to_csv())
    drivers = align(wednesdays, factors(percent.to_csv(), last_day=2), SPLIT)[1]
    expected = (1 + percent.loc["2018-01-04":"2018-01-10", "SMB"] / 100).prod() - 1
    assert drivers.returns["SMB"].iloc[0] == pytest.approx(expected)
    with pytest.raises(InputError, match=r"end on Wednesday .* on Friday"):
        align(wednesdays, factors(percent.resample("W-FRI").sum().to_csv(), last_day=2), SPLIT)


def test_other_years_are_refused(percent, factors, prices, read):
    with pytest.raises(InputError, match="do not overlap"):
        align(read(prices.to_csv()), factors(percent.shift(700, freq="D").to_csv()), SPLIT)


def test_both_vintages_of_the_library_agree(data_dir):
    old, new = (read_factors(path).returns for path in sorted(data_dir.glob("market/*/*daily*")))
    assert list(new) == ["CMA", "HML", "MKT-RF", "RMW", "SMB"]
    assert old.corrwith(new).min() > 0.98
    assert new.loc["2008-10-10", "MKT-RF"] == pytest.approx(-0.18, abs=0.005)
