import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest


def saved(frame, method):
    file = io.BytesIO()
    getattr(frame, method)(file)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._prices.csv", b"\0")
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return file.getvalue()


def long(prices):
    return prices.stack().rename_axis(["date", "ticker"]).rename("price").reset_index()


def long_with_fields(prices):
    frame = long(prices).rename(columns={"price": "Adj Close", "ticker": "Symbol"})
    frame.insert(0, "Volume", 20200101)
    return frame.assign(Close=7.0, Currency="USD").sample(frac=1, random_state=0)


def yfinance(prices):
    fields = {"Adj Close": prices, "Close": prices + 1, "Low": prices - 1, "Volume": prices * 0}
    return pd.concat(fields, axis=1, names=["Price", "Ticker"])


def with_a_failed_ticker(prices):
    closes = prices.assign(GONE=np.nan)
    return pd.concat({"Adj Close": closes[["GONE"]], "Close": closes}, axis=1)


def joined(prices, form):
    frame = yfinance(prices)
    return frame.set_axis([form.format(*pair) for pair in frame.columns], axis=1)


def daily(prices):
    days = pd.bdate_range(prices.index[0] - pd.Timedelta(days=3), prices.index[-1])
    return prices.reindex(days).fillna(5.0)


def dated(form):
    return lambda prices: prices.to_csv(date_format=form)


def with_rows(prices, above="", below=""):
    header, body = prices.to_csv().split("\n", 1)
    return f"{header}\n{above}{body}{below}"


SWAP_MARKS = str.maketrans(",.", ".,")
SPELLINGS = {
    "newest first": lambda p: p[::-1].to_csv(),
    "columns reversed": lambda p: p.reset_index().iloc[:, ::-1].to_csv(index=False),
    "row numbers": lambda p: p.reset_index().to_csv(),
    "unnamed dates": lambda p: p.rename_axis(None).to_csv(),
    "daily": lambda p: daily(p).to_csv(),
    "weeks dated Monday": lambda p: p.shift(-4, freq="D").to_csv(),
    "weeks dated Sunday": lambda p: p.shift(2, freq="D").to_csv(),
    "long": lambda p: long(p).to_csv(index=False),
    "long daily": lambda p: long(daily(p)).to_csv(index=False),
    "long with other names": lambda p: long(p).to_csv(index=False, header=["Tag", "Aktie", "Kurs"]),
    "long with fields": lambda p: long_with_fields(p).to_csv(index=False),
    "long with a total": lambda p: long(p).to_csv(index=False) + "12,Total,7\n",
    "yfinance": lambda p: yfinance(p).to_csv(),
    "yfinance by ticker": lambda p: yfinance(p).swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "yfinance of old": lambda p: yfinance(p).rename_axis([None, None], axis=1).to_csv(),
    "yfinance close only": lambda p: yfinance(p)[["Adj Close"]].to_csv(),
    "yfinance with a failed ticker": lambda p: with_a_failed_ticker(p).to_csv(),
    "yfinance xlsx": lambda p: saved(yfinance(p), "to_excel"),
    "yfinance parquet": lambda p: saved(yfinance(p), "to_parquet"),
    "ticker.field": lambda p: joined(p, "{1}.{0}").to_csv(),
    "field_ticker": lambda p: joined(p, "{0}_{1}").to_csv(),
    "flattened tuples": lambda p: joined(p, "('{0}', '{1}')").to_csv(),
    "tsv": lambda p: p.to_csv(sep="\t"),
    "spaces": lambda p: p.to_csv(sep=" "),
    "zip": lambda p: zipped(prices=p.to_csv()),
    "gzip": lambda p: gzip.compress(p.to_csv().encode()),
    "xlsx": lambda p: saved(p, "to_excel"),
    "parquet": lambda p: saved(p, "to_parquet"),
    "parquet with a zone": lambda p: saved(p.tz_localize("Asia/Tokyo"), "to_parquet"),
    "long parquet": lambda p: saved(long(p), "to_parquet"),
    **{
        encoding: lambda p, encoding=encoding: p.to_csv().encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "carriage returns": lambda p: p.to_csv(lineterminator="\r"),
    "decimal commas": lambda p: p.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "quoted decimal commas": lambda p: p.to_csv(decimal=","),
    "dollars": lambda p: p.map("${:,.2f}".format).to_csv(),
    "thousands points": lambda p: p.map(lambda x: f"{x:,}".translate(SWAP_MARKS)).to_csv(sep=";"),
    "lower case": lambda p: p.to_csv().lower(),
    "blank rows": lambda p: p.to_csv().replace("\n", "\n\n,,,\n"),
    "trailing commas": lambda p: p.to_csv().replace("\n", ",\n"),
    "title": lambda p: "Prices; weekly\n2024-03-01\nExported,2024-03-01\n\n" + p.to_csv(),
    "units and a footer": lambda p: with_rows(p, ",USD,USD,USD\n", "Total,1,2,3\nSource: us\n"),
    "a column of remarks": lambda p: p.assign(remark="checked").to_csv(),
    "joined files": lambda p: p[:30].to_csv() + p[30:].to_csv(),
    "serial dates": lambda p: p.set_axis((p.index - pd.Timestamp("1899-12-30")).days).to_csv(),
    "unix time": lambda p: p.set_axis(p.index.as_unit("ms").asi8).to_csv(),
    **{
        form: dated(form)
        for form in (
            *("%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%y-%m-%d", "%Y%m%d", "%Y/%m/%d"),
            *("%d-%b-%y", "%b %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT16:00:00Z", "%Y年%m月%d日"),
            *("%Y-%m-%d 00:00:00-05:00", "%m/%d/%Y 4:00 PM"),
        )
    },
}


def assert_returns_of(prices, history):
    assert list(history.returns.columns) == list(prices.columns)
    assert list(history.returns.index) == list(prices.index[1:])
    expected = prices.to_numpy()[1:] / prices.to_numpy()[:-1] - 1
    np.testing.assert_allclose(history.returns, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_prices(spelling, prices, read):
    assert_returns_of(prices, read(SPELLINGS[spelling](prices)))


def test_a_clean_file_gets_only_the_list_of_its_assets(prices, read):
    history = read(prices.to_csv())
    assert_returns_of(prices, history)
    assert history.notes == ("prices.csv: read prices of 3 assets: CAFÉ, LOW, NA.",)


def test_returns(prices, read):
    returns = prices.pct_change()
    assert_returns_of(prices, read(returns.to_csv(), returns=True))
    assert_returns_of(prices, read((100 * returns).to_csv(), returns=True, percent=True))
    assert_returns_of(prices, read(returns[1:].map("{:.14%}".format).to_csv(), returns=True))
    assert_returns_of(prices, read(long(returns[1:]).to_csv(index=False), returns=True))


def test_a_percent_sign_counts_once_wherever_it_stands(prices, read):
    cells = prices.pct_change()[1:].map("{:.14%}".format)
    for text in (cells.to_csv(), cells.to_csv().replace("%", "\N{FULLWIDTH PERCENT SIGN}")):
        assert_returns_of(prices, read(text, returns=True, percent=True))


def test_daily_returns_are_compounded_over_whole_weeks(prices, read):
    days = prices.resample("B").mean().interpolate()
    history = read(days.pct_change().to_csv(), returns=True)
    assert_returns_of(prices, history)
    assert "partial week that ends on 2018-01-05" in history.notes[1]


def test_options_settle_what_a_file_leaves_open(prices, read):
    assert_returns_of(prices + 1, read(yfinance(prices).to_csv(), price_column="close"))
    assert_returns_of(prices, read(zipped(a="x", b=prices.to_csv()), sheet="b.csv"))
    russian = prices.set_axis(["ГАЗ", "ЛУК", "ЯНДЕКС"], axis=1)
    assert_returns_of(russian, read(russian.to_csv().encode("cp1251"), encoding="cp1251"))
    mondays = prices.shift(3, freq="D")
    assert_returns_of(mondays, read(mondays.to_csv(), week_label="end"))


def test_the_sheet_with_the_data_is_found(prices, read):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        pd.DataFrame({"about": ["weekly closes"]}).to_excel(book, sheet_name="Notes")
        prices.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    assert_returns_of(prices, read(file.getvalue()))
