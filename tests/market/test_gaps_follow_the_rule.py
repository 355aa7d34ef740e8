from datetime import date

import numpy as np
import pytest


def test_a_short_gap_is_bridged_when_the_price_returns(prices, read):
    prices.iloc[10:12, 1] = np.nan
    history = read(prices.to_csv())
    low = history.returns["LOW"]
    assert low[prices.index[10:12]].isna().all()
    assert low[prices.index[12]] == pytest.approx(prices.iloc[12, 1] / prices.iloc[9, 1] - 1)
    assert "LOW (2 from 2018-03-16)" in history.notes[-1]


def test_a_long_gap_is_not_bridged(prices, read):
    prices.iloc[54:59, 1] = np.nan
    assert read(prices.to_csv(), split=date(2019, 1, 5)).returns["LOW"][-6:].isna().all()


def test_sparse_and_constant_assets_are_dropped_by_name(prices, read):
    history = read(prices.assign(LATE=prices["LOW"][20:], CASH=1.0).to_csv())
    assert list(history.returns) == list(prices)
    assert [note.rpartition(": ")[2] for note in history.notes[1:]] == ["LATE.", "CASH."]


def test_an_asset_without_the_chosen_field_is_dropped_by_name(prices, read):
    history = read(prices.add_suffix(".Adjusted").assign(**{"INDEX.Close": 1.5}).to_csv())
    assert list(history.returns) == list(prices)
    assert history.notes[1:] == ("prices.csv: dropped assets without 'Adjusted': INDEX.",)


def test_french_s_missing_code_is_a_gap_and_not_a_loss(prices, read):
    percent = 100 * prices.pct_change()[1:]
    percent.iloc[3, 1] = -99.99
    history = read(percent.to_csv(), returns=True, percent=True)
    assert np.isnan(history.returns.iloc[3, 1])
    assert "LOW (1 from 2018-02-02)" in history.notes[-1]


def test_only_training_weeks_decide_what_is_kept(prices, read):
    prices.iloc[50:, 1] = np.nan
    assert "LOW" not in read(prices.to_csv()).returns
    assert "LOW" in read(prices.to_csv(), split=date(2018, 12, 1)).returns


def test_weeks_before_most_assets_exist_are_dropped(prices, read):
    prices.iloc[:5, 1:] = np.nan
    history = read(prices.to_csv())
    assert history.returns.shape == (54, 3)
    assert "dropped the weeks before 2018-02-16" in history.notes[1]


def test_a_missing_week_is_reported(prices, read):
    history = read(prices.drop(prices.index[7]).to_csv())
    assert len(history.returns) == 58
    assert "2018-02-23" in history.notes[1]


def test_a_holiday_takes_the_last_close_of_the_week(prices, read):
    days = prices.resample("B").mean().interpolate()
    history = read(days.drop(prices.index[1]).to_csv())
    expected = days.loc["2018-01-11"] / prices.iloc[0] - 1
    np.testing.assert_allclose(history.returns.loc["2018-01-12"], expected)


def test_a_likely_split_and_a_padded_price_are_kept_with_a_note(prices, read):
    prices.iloc[20:, 0] /= 2
    prices.iloc[50:, 1] = prices.iloc[50, 1]
    _, split, padded = read(prices.to_csv()).notes
    assert split.endswith("unadjusted splits or errors: CAFÉ on 2018-05-25.")
    assert padded.endswith("as if delisted: LOW.")
