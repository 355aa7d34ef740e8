import io
import logging
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lqpbench import InputError
from lqpbench.bench.stored.environment import fingerprint
from lqpbench.market import weekly_returns

VENDORS = Path(__file__).parent / "vendors"
PRICES = pd.read_csv(VENDORS / "reference.csv", index_col=0, parse_dates=True)
SPLIT_DAY = PRICES.index[150]


def by_pandas(prices):
    """The files end on a Tuesday, in a week that does not count."""
    return prices.resample("W-FRI").last().pct_change()[1:-1]


def assert_same(returns, prices=PRICES, names=None, atol=1e-13):
    expected = by_pandas(prices)
    assert list(returns.index) == list(expected.index)
    assert sorted(returns) == sorted(names or expected)
    np.testing.assert_allclose(returns[names or list(expected)], expected, rtol=0, atol=atol)


@pytest.fixture
def read(tmp_path):
    """Reads a frame or rows, as CSV or as a workbook."""

    def read(table, suffix="csv", **options):
        path = tmp_path / f"prices.{suffix}"
        header = not isinstance(table, list)
        frame = table if header else pd.DataFrame([dict(enumerate(row)) for row in table])
        (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False, header=header)
        return weekly_returns(path, **options)

    return read


@pytest.mark.parametrize(
    ("file", "names", "atol"),
    [
        ("helper_columns.csv", "AAA,BBB,CCC", 1e-13),
        ("crsp_split.csv", "AAA,BBB,CCC", 1e-13),
        ("crsp_ticker_change.csv", "AAX,BBB,CCC", 1e-13),
        ("crsp_negative_prc.csv", "AAA,BBB,CCC", 1e-13),
        ("crsp_letter_codes.csv", "AAA,BBB,CCC", 1e-13),
        ("french_industries_daily.csv", "NODUR,DURBL,MANUF", 3e-4),
        ("bloomberg_builder.xlsx", "AAA US EQUITY,BBB US EQUITY,CCC US EQUITY", 1e-13),
        ("datastream.xlsx", "U:AAA,U:BBB,U:CCC", 1e-13),
        ("stooq_bulk.txt", "AAA.US,BBB.US,CCC.US", 1e-13),
        ("one_file_per_ticker.zip", "AAA,BBB,CCC", 1e-13),
    ],
)
def test_sample(file, names, atol):
    assert_same(weekly_returns(VENDORS / file), names=names.split(","), atol=atol)
    if file.startswith("crsp"):
        assert_same(weekly_returns(VENDORS / file, returns=True), names=names.split(","), atol=3e-6)


def test_the_assets_are_logged_and_options_are_checked(caplog):
    with caplog.at_level(logging.WARNING, "lqpbench.market"):
        returns = weekly_returns(str(VENDORS / "french_industries_daily.csv"), split="2020-01-15")
    assert caplog.messages == list(returns.attrs["notes"])
    assert caplog.messages[0].endswith("returns in percent of 3 assets: DURBL, MANUF, NODUR.")
    assert "first section" in caplog.messages[1]
    with pytest.raises(InputError, match=r"no option 'column'.*price_column"):
        weekly_returns(VENDORS / "reference.csv", column="Close")


OWN_CALENDARS = pd.read_csv(VENDORS / "bdh_reference.csv", index_col=0, parse_dates=True)


def blocks(heading, gap=0, spell=lambda day: day):
    """Each ticker's own dates and prices side by side, under its own rows of names."""
    parts = []
    for ticker, series in OWN_CALENDARS.items():
        rows = [*heading(ticker), *([spell(day), x] for day, x in series.dropna().items())]
        parts.append(pd.DataFrame([[*row, *[None] * gap] for row in rows], dtype=object))
    return pd.concat(parts, axis=1).to_numpy().tolist()


def serial(day):
    return (day - pd.Timestamp("1899-12-30")).days


DATES_FOR_EACH = {
    "one row of names": lambda: blocks(lambda t: [["Date", t]]),
    "unnamed dates": lambda: blocks(lambda t: [[None, t]], gap=1),
    "other words": lambda: blocks(lambda t: [[f"Päivä {t}", t]], spell="{:%d.%m.%Y}".format),
    "serial numbers": lambda: blocks(lambda t: [[None, t]], spell=serial),
    "ticker above the dates": lambda: blocks(lambda t: [[t, None]]),
    "ticker beside the field": lambda: blocks(lambda t: [[t, "PX_LAST"]], gap=1),
    "ticker above both": lambda: blocks(lambda t: [[t, None], ["Date", "PX_LAST"]], gap=1),
    "ticker above the field": lambda: blocks(lambda t: [[None, t], ["Date", "PX_LAST"]]),
    "dates last": lambda: [row[::-1] for row in blocks(lambda t: [["Date", t]])],
}


@pytest.mark.parametrize("form", DATES_FOR_EACH)
def test_a_column_of_dates_for_each_ticker(form, read):
    rows = DATES_FOR_EACH[form]()
    assert_same(read(rows), OWN_CALENDARS)
    renamed = pd.read_csv(io.StringIO(pd.DataFrame(rows).to_csv(index=False, header=False)))
    assert_same(read(renamed), OWN_CALENDARS)
    assert_same(read(renamed.reset_index(names="")), OWN_CALENDARS)


@pytest.mark.parametrize("form", ["one row of names", "ticker beside the field"])
def test_tickers_that_the_vendor_did_not_know(form, read):
    heading, first, *rows = DATES_FOR_EACH[form]()
    for ticker in ("GONE", "LOST"):
        heading += [ticker if name == "AAA" else name for name in heading[:2]]
        first += ["#N/A Invalid Security", None]
    assert_same(read([heading, first, *rows]), OWN_CALENDARS)


def test_bloomberg_s_dates_for_each_ticker(read):
    assert_same(weekly_returns(VENDORS / "bdh_date_per_ticker.csv"), OWN_CALENDARS)
    assert_same(read(DATES_FOR_EACH["ticker above both"](), "xlsx"), OWN_CALENDARS)


DAYS = PRICES.index
COUNTERS = {
    "rows from 0": np.arange(len(DAYS)),
    "rows from 20,000": 20_000 + np.arange(len(DAYS)),
    "rows backwards": np.arange(len(DAYS), 0.0, -1),
    "rows of a larger table": 1 + 3 * np.arange(len(DAYS)),
    "year": DAYS.year,
    "short year": DAYS.year % 100,
    "fractional year": (DAYS.year + DAYS.day_of_year / 365).to_numpy().round(3),
    "quarter": DAYS.quarter,
    "month": DAYS.month,
    "year and month": DAYS.strftime("%Y%m"),
    "week": DAYS.isocalendar().week.to_numpy(),
    "weekday": DAYS.day_of_week + 1,
    "day": DAYS.day,
    "date as a number": DAYS.strftime("%Y%m%d"),
    "flag": (DAYS.month == 1).astype(int),
}


@pytest.mark.parametrize("counter", COUNTERS)
def test_a_counter_is_no_asset_whatever_its_name_and_place(counter, read):
    for place in (0, 2, 4):
        frame = PRICES.reset_index()
        frame.insert(place, "Sarake", COUNTERS[counter])
        assert_same(read(frame))


def test_whole_prices_and_funds_on_one_index_are_assets(read):
    won = (PRICES * 300).round().astype(int).set_axis(["INDEX", "LOW", "OPEN"], axis=1)
    assert_same(read(won.reset_index()), won)
    styles = PRICES.set_axis(["MOMENTUM FACTOR", "SIZE FACTOR", "VALUE FACTOR"], axis=1)
    assert_same(read(styles.reset_index()), styles)
    funds = pd.DataFrame({n: (PRICES["AAA"] * x).round(2) for n, x in [("A", 4), ("B", 4.02)]})
    funds["C"] = (PRICES["AAA"] * 3.9).round(2)
    assert_same(read(funds.reset_index()), funds)


def test_similar_assets_that_start_level_are_no_day_s_range(read):
    rng = np.random.default_rng(0)
    own = rng.normal(np.linspace(0, 4e-4, 4), 5e-4, (len(DAYS), 4)).cumsum(axis=0)
    similar = pd.DataFrame(np.exp(own) * PRICES[["AAA"]].to_numpy(), DAYS, [*"ABCD"])
    assert_same(read(similar.reset_index()), similar)


def bars(close, seed=0):
    """Open, high, low, close and volume, as a market makes them."""
    rng = np.random.default_rng(seed)
    opening = close.shift().bfill() * rng.lognormal(0, 0.003, len(close))
    high, low = np.maximum(opening, close), np.minimum(opening, close)
    beyond = 1 + np.abs(rng.normal(0, 0.005, (2, len(close))))
    columns = {"Open": opening, "High": high * beyond[0], "Low": low / beyond[1], "Close": close}
    return pd.DataFrame(columns).round(2).assign(Volume=rng.lognormal(14, 0.4, len(close)) // 1)


@pytest.mark.parametrize(
    "columns", ["OHLCV", "OHLC", "COHLV", "HLCV", "CV", "VCLHO", "OHLCCV", "OHLCVM"]
)
def test_one_stock_is_refused_in_any_language(columns, read):
    fields = bars(PRICES["AAA"]).rename(columns=lambda name: name[0])
    fields["M"] = fields["C"].rolling(50).mean()
    frame = fields[list(columns)].set_axis([*"αβγδεζ"][: len(columns)], axis=1)
    with pytest.raises(InputError, match="fields of one asset"):
        read(frame.reset_index())


def test_one_stock_beside_an_indicator_is_refused(read):
    frame = bars(PRICES["AAA"])[["Close", "Volume"]].assign(RSI=PRICES["BBB"] / 2)
    with pytest.raises(InputError, match="fields of one asset"):
        read(frame.reset_index())


@pytest.mark.parametrize("file", ["stooq_pl_one_stock.csv", "quantmod_with_indicator.csv"])
def test_samples_of_one_stock_are_refused(file):
    with pytest.raises(InputError, match="fields of one asset"):
        weekly_returns(VENDORS / file)


def panel(dividend=0.0):
    """A row for each stock and day. AAA splits four for one, and BBB pays a dividend later on."""
    frame = PRICES.stack().rename_axis(["date", "ticker"]).rename("true").reset_index()
    frame["id"] = frame["ticker"].map({"AAA": 10001, "BBB": 10002, "CCC": 10004})
    is_aaa, paid = (
        frame["ticker"] == "AAA",
        (frame["ticker"] == "BBB") & (frame["date"] >= DAYS[200]),
    )
    frame["factor"] = np.where(is_aaa & (frame["date"] < SPLIT_DAY), 4.0, 1.0)
    frame["event"] = np.where(is_aaa & (frame["date"] == SPLIT_DAY), 4.0, 1.0)
    frame["reinvested"] = np.where(paid, 1 + dividend, 1.0)
    frame["raw"] = frame["true"] * frame["factor"] / frame["reinvested"]
    frame["ret"] = frame.groupby("ticker")["true"].pct_change().round(6)
    return frame


def vendor(frame, **columns):
    """The panel's columns, or expressions in them, under a vendor's names."""
    return pd.DataFrame({name: frame.eval(source) for name, source in columns.items()})


SPLITS = {
    "factor": {"Close": "raw", "adj_factor": "factor"},
    "inverse factor": {"Close": "raw", "adj_factor": "1 / factor"},
    "the day's ratio": {"Close": "raw", "Split Ratio": "event"},
    "ratio of prices that are adjusted": {"Close": "true", "Stock Splits": "event * (event > 1)"},
    "a factor that is something else": {"Close": "true", "Factor": "raw + 50"},
    "extra shares": {"PRC": "raw", "FACPR": "event - 1"},
    "two factors": {"PRC": "raw", "FACPR": "event - 1", "CFACPR": "factor"},
    "return": {"Close": "raw", "Return": "ret"},
    "return in percent": {"Close": "raw", "Return": "100 * ret"},
    "adjusted close": {"Close": "raw", "Adj Close": "true", "Split Ratio": "event"},
}


@pytest.mark.parametrize("form", SPLITS)
def test_a_split_is_no_loss(form, read):
    frame = vendor(panel(), Date="date", Ticker="ticker", **SPLITS[form])
    assert_same(read(frame), atol=1e-6)
    assert_same(read(frame, price_column=frame.columns[2]), atol=1e-6)
    wide = frame.pivot(index="Date", columns="Ticker")
    wide.columns = [f"{ticker}_{field}" for field, ticker in wide.columns]
    assert_same(read(wide.reset_index()), atol=1e-6)


def test_returns_that_are_rounded_or_of_another_day_change_no_price(read):
    frame = vendor(panel(), Date="date", Ticker="ticker", Close="true", Return="ret")
    assert_same(read(frame.round({"Return": 3})))
    assert_same(read(frame.assign(Return=frame["Return"].shift(-3))))


def test_a_correction_that_is_no_number_is_noted(read):
    returns = read(vendor(panel(), Date="date", Ticker="ticker", Close="true").assign(Split="n.m."))
    assert_same(returns)
    assert "'Split' corrects no price where it is 'n.m.'" in returns.attrs["notes"][1]


def crsp(frame):
    names = vendor(frame, PERMNO="id", date="date", TICKER="ticker", PRC="-raw", RET="ret")
    return names.assign(COMNAM="A CORP", NAMEENDT="20201231", SHROUT=35_000, CFACPR=frame["factor"])


def ciz(frame):
    columns = vendor(frame, PERMNO="id", PERMCO="id + 5", Ticker="ticker", DlyCalDt="date")
    return columns.assign(
        SecInfoStartDt="1990-01-02",
        YYYYMMDD=frame["date"].dt.strftime("%Y%m%d"),
        DlyPrevDt=frame.groupby("id")["date"].shift(),
        DlyPrcFlg="TR",
        **vendor(frame, DlyPrc="raw", DlyRet="ret", DlyFacPrc="event", DlyClose="raw"),
    )


def compustat(frame):
    columns = vendor(frame, tic="ticker", ajexdi="factor", prccd="raw", trfd="reinvested")
    keys = {"gvkey": "001004", "iid": (frame["id"] % 10).map("{:02}".format)}
    dates = frame["date"].dt.strftime("%m/%d/%Y")
    return pd.DataFrame(keys).assign(
        datadate=dates, **columns, curcdd="USD", prchd=frame["raw"] + 1
    )


@pytest.mark.parametrize("layout", [crsp, ciz, compustat])
def test_total_returns_across_a_split_a_dividend_and_a_new_ticker(layout, read):
    frame = panel(dividend=0.02)
    frame.loc[(frame["ticker"] == "CCC") & (frame["date"] < DAYS[99]), "ticker"] = "OLD"
    returns = read(layout(frame.sort_values(["id", "date"])))
    assert_same(returns, atol=2e-6)
    assert "followed changes of ticker: OLD = CCC" in returns.attrs["notes"][1]
    assert_same(read(layout(frame)), atol=2e-6)


def test_a_named_price_leaves_dividends_out(read):
    frame = panel(dividend=0.02)
    expected = frame.assign(x=frame.eval("raw / factor")).pivot(index="date", columns="ticker")["x"]
    assert_same(read(crsp(frame), price_column="PRC"), expected)
    assert_same(read(compustat(frame), price_column="prccd"), expected)


def test_ids_that_look_like_a_spreadsheet_s_days(read):
    prices = pd.concat({10_001 + 2 * i: PRICES["AAA"] + i for i in range(200)}, axis=1)
    frame = prices.stack().rename_axis(["date", "PERMNO"]).rename("PRC").reset_index()
    assert_same(read(frame[["PERMNO", "date", "PRC"]]), prices, list(map(str, prices)))


def test_crsp_s_codes_repeated_rows_and_delisting(read):
    frame = crsp(panel()).astype({"RET": object}).assign(DLRET=np.nan)
    frame.loc[[30, 31, 32], "RET"] = ["B", -66, -99]
    assert_same(read(pd.concat([frame, frame[40:42]])))
    friday = frame["date"] == "2020-02-21"
    frame.loc[friday & (frame["TICKER"] == "BBB"), "DLRET"] = -0.3
    expected = 0.7 * (1 + by_pandas(PRICES)["BBB"].iloc[-1]) - 1
    for returns in (False, True):
        assert read(frame, returns=returns)["BBB"].iloc[-1] == pytest.approx(expected, abs=3e-6)


def test_one_ticker_on_two_companies(read):
    frame = panel().replace({"ticker": {"BBB": "AAA"}})
    assert_same(read(crsp(frame)), names=["AAA (10001)", "AAA (10002)", "CCC"])


def test_a_new_ticker_is_followed_by_any_id(read):
    frame = panel().assign(isin=lambda f: "US" + f["id"].astype(str))
    frame.loc[(frame["ticker"] == "CCC") & (frame["date"] < DAYS[99]), "ticker"] = "OLD"
    for name, source in (("ISIN", "isin"), ("Tunnus", "id")):
        assert_same(
            read(vendor(frame, Date="date", Symbol="ticker", Close="true", **{name: source}))
        )
    shared = vendor(frame, Date="date", Symbol="ticker", Close="true").assign(Company="Holding")
    assert list(read(shared)) == ["AAA", "BBB"]


def test_bloomberg_s_several_fields(read):
    rows = [
        [None, *(name for t in PRICES for name in (f"{t} US Equity", None))],
        [None, *["Last Price", "Volume"] * 3],
        ["Dates", *["PX_LAST", "PX_VOLUME"] * 3],
        *([day, *(x for p in row for x in (p, "#N/A N/A"))] for day, row in PRICES.iterrows()),
    ]
    assert_same(read(rows), names=[f"{t} US EQUITY" for t in PRICES])


def test_datastream_s_types_and_errors(read):
    rows = [
        ["Start", DAYS[0]],
        ["End", DAYS[-1]],
        ["Frequency", "D"],
        ["Name", *(f"{t} INC{end}" for t in PRICES for end in ("", " - TOT RETURN IND")), "#ERROR"],
        ["Code", *(f"U:{t}({kind})" for t in PRICES for kind in ("P", "RI"))],
        ["CURRENCY", *["U$"] * 6],
        *([day, *(x for p in row for x in (p + 9, p))] for day, row in PRICES.iterrows()),
    ]
    rows[6].append("$$ER: E100,INVALID CODE OR EXPRESSION ENTERED")
    assert_same(read(rows), names=["U:AAA", "U:BBB", "U:CCC"])


def test_a_folder_with_a_file_for_each_ticker(tmp_path):
    (tmp_path / "more").mkdir()
    bars(PRICES["AAA"]).to_csv(tmp_path / "aaa.csv")
    bars(PRICES["BBB"])[::-1].to_parquet(tmp_path / "more" / "BBB.parquet")
    polish = ["Otwarcie", "Najwyzszy", "Najnizszy", "Zamkniecie", "Wolumen"]
    bars(PRICES["CCC"]).set_axis(polish, axis=1).to_csv(tmp_path / "CCC.csv.gz", sep=";")
    (tmp_path / "README.txt").write_text("Prices as of 2020-02-25")
    (tmp_path / "tickers.csv").write_text("ticker,name\nAAA,A Corp\n")
    (tmp_path / "GONE.csv").write_text("")
    returns = weekly_returns(tmp_path)
    assert_same(returns)
    assert "GONE.csv, tickers.csv" in returns.attrs["notes"][1]


def test_stooq_s_archive(tmp_path):
    header, *lines = (VENDORS / "stooq_bulk.txt").read_text().splitlines(keepends=True)
    with zipfile.ZipFile(path := tmp_path / "d_us_txt.zip", "w") as archive:
        for ticker in [*PRICES, "EMPTY"]:
            own = [line for line in lines if line.startswith(ticker)]
            name = f"data/daily/us/nyse stocks/1/{ticker.lower()}.us.txt"
            archive.writestr(name, "".join([header, *own]) if own else "")
    assert_same(weekly_returns(path), names=["AAA.US", "BBB.US", "CCC.US"])


def test_a_sheet_for_each_ticker(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        for ticker, close in PRICES.items():
            close.rename("Close").to_excel(book, sheet_name=ticker)
    assert_same(weekly_returns(path))


def test_two_whole_tables_are_not_merged(tmp_path):
    for name in ("prices.csv", "volumes.csv"):
        PRICES.to_csv(tmp_path / name)
    with pytest.raises(InputError, match=r"several tables.*--sheet"):
        weekly_returns(tmp_path)
    assert_same(weekly_returns(tmp_path, sheet="prices.csv"))


def test_the_hash_of_a_folder_follows_its_files(tmp_path):
    (tmp_path / "AAA.csv").write_text("1")
    before = fingerprint([tmp_path])
    (tmp_path / "AAA.csv").write_text("2")
    assert fingerprint([tmp_path]) != before
