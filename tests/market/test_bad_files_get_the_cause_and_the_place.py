import gzip

import pandas as pd
import pytest

from lqpbench import InputError
from lqpbench.market import limits
from lqpbench.market.options import ReadOptions
from lqpbench.market.prices import read_prices
from lqpbench.market.table import read_table


def with_line(number, text):
    def change(prices):
        lines = prices.to_csv().splitlines()
        lines[number - 1] = text
        return "\n".join(lines)

    return change


AMBIGUOUS = "date,A,B\n01/02/2020,1,2\n02/02/2020,1,2\n03/02/2020,1,2\n"
FAULTS = {
    r"line 2: the date '01/02/2020' is ambiguous.*--date-order dmy or mdy": lambda p: AMBIGUOUS,
    r"line 2: the date '18.01.19' is ambiguous.*--date-order dmy or ymd": lambda p: (
        "date,A,B\n18.01.19,1,2\n18.02.19,1,2\n"
    ),
    r"line 5: the date 2018-01-12 is repeated \(first on line 3": with_line(5, "2018-01-12,1,1,1"),
    r"line 4: the date 2020-01-03 is repeated for A": lambda p: (
        "date,ticker,price\n2020-01-03,A,1\n2020-01-03,B,1\n2020-01-03,a,2\n"
    ),
    r"line 3: LOW on 2018-01-12 is 0, .* positive": with_line(3, "2018-01-12,1,0,1"),
    r"line 3: NA on 2018-01-12 is -4, .*--returns": with_line(3, "2018-01-12,1,1,-4"),
    r"line 3: '1x' in column 3 is not a finite number": with_line(3, "2018-01-12,1,1x,1"),
    r"line 3: 'inf' in column 2": with_line(3, "2018-01-12,inf,1,1"),
    r"line 3: '1,5' in column 2": with_line(3, '2018-01-12,"1,5",1,1'),
    r"line 3: column 5 has a value but no name": with_line(3, "2018-01-12,20,1,000.5,150"),
    r"line 2: '2018-02-30' is not a date": with_line(2, "2018-02-30,1.5,1.5,1.5"),
    r"line 9: '2018-02-30' is not a date": with_line(9, "2018-02-30,1,1,1"),
    r"line 61: '2019-02-30' is not a date": with_line(61, "2019-02-30,1,1,1"),
    r"line 3: .*quotation mark": with_line(3, '2018-01-12,"1,1,1'),
    r"line 1: 'A' names both column 2 and column 4": with_line(1, "Date,A,B,a"),
    r"line 1: .* fields of one asset": with_line(1, "Date,Open,Close,Volume"),
    r"line 1: .*no header": lambda p: p.to_csv(header=False),
    r"line 3: the date '01/14/2020' does not fit": lambda p: (
        "date,A,B\n13/01/2020,1,2\n01/14/2020,1,2\n15/01/2020,1,2\n"
    ),
    r"line 3: '1.001' in column 2 is ambiguous.*--decimal": lambda p: (
        "date;A\n2020-01-03;999\n2020-01-10;1.001\n"
    ),
    r"too short, with 29 weekly returns \(2018-01-12 to": lambda p: p[:30].to_csv(),
    r"monthly .* cannot be aligned": lambda p: p.resample("ME").last().to_csv(),
    r"1 usable asset": lambda p: p.iloc[:, :1].to_csv(),
    r"millionfold for LOW on 2018-01-12": with_line(3, "2018-01-12,20,1e300,150"),
    r"is empty": lambda p: "\n\n",
    r"no column of dates": lambda p: "a,b\n1,2\n",
    r"web page": lambda p: "<html>404</html>",
    r"not a table": lambda p: bytes(range(256)),
    r"damaged .*ended": lambda p: gzip.compress(p.to_csv().encode())[:-20],
    r"damaged .*zip": lambda p: b"PK\x03\x04 and no more",
    r"damaged .*Parquet": lambda p: b"PAR1 and no more",
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault(message, prices, read):
    with pytest.raises(InputError, match=f"^prices.csv.*{message}"):
        read(FAULTS[message](prices))


def test_returns_in_the_wrong_unit(prices, read):
    with pytest.raises(InputError, match="--percent"):
        read((100 * prices.pct_change()).to_csv(), returns=True)
    with pytest.raises(InputError, match="leave --returns out"):
        read(prices.to_csv(), returns=True)
    fractions = read(prices.pct_change()[1:].to_csv(), returns=True, percent=True)
    assert "leave --percent out" in fractions.notes[-1]
    percent = read((100 * prices.pct_change())[1:].to_csv(), returns=True, percent=True)
    assert not percent.notes[1:]


def test_a_value_without_the_others_percent_sign(prices, read):
    cells = prices.pct_change()[1:].map("{:.2%}".format)
    cells.iloc[1, 1] = "0"
    assert read(cells.to_csv(), returns=True).returns.iloc[1, 1] == 0
    cells.iloc[1, 1] = "0.5"
    with pytest.raises(InputError, match=r"line 3: '0\.5' in column 3 lacks a % sign"):
        read(cells.to_csv(), returns=True, percent=True)


def test_a_price_column_that_is_absent_is_never_replaced_by_another(prices, read):
    closes = prices.stack().rename_axis(["date", "ticker"]).rename("Close")
    with pytest.raises(InputError, match="has the fields 'Close'; name one"):
        read(closes.to_csv(), price_column="Adj Close")
    with pytest.raises(InputError, match="leave --price-column out"):
        read(prices.to_csv(), price_column="Adj Close")


@pytest.mark.parametrize(("order", "last"), [("dmy", "2020-02-03"), ("mdy", "2020-03-02")])
def test_the_date_order_settles_an_ambiguous_file(order, last, tmp_path):
    (path := tmp_path / "a.csv").write_text(AMBIGUOUS)
    assert read_table(path, ReadOptions(date_order=order)).values.index[-1] == pd.Timestamp(last)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent\.csv"):
        read_prices(tmp_path / "absent.csv")


def test_size_limits(prices, read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match=r"the limit once unpacked"):
        read(gzip.compress(b"0" * 20_000))
    monkeypatch.setattr(limits, "MAX_VALUES", 100)
    with pytest.raises(InputError, match="more than 100 values"):
        read(prices.to_csv())
