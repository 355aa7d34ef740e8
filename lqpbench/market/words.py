"""What vendors and languages call their columns. Each list is in order of preference."""

# ruff: noqa: RUF001
import re
import unicodedata
from collections.abc import Iterable
from enum import Enum, auto
from functools import lru_cache


@lru_cache(maxsize=1 << 14)
def simplify(name: str) -> str:
    """A column's name without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name.casefold()))


@lru_cache(maxsize=1 << 16)
def asset_name(text: str) -> str:
    """One spelling of a name, which is safe to print."""
    words = " ".join(unicodedata.normalize("NFKC", text).split())
    return "".join(filter(str.isprintable, words)).upper()


def _words(text: str) -> tuple[str, ...]:
    return tuple(map(simplify, text.split()))


CURRENCIES = r"USD|EUR|GBP|CHF|JPY|CAD|AUD|CNY|INR|SEK|PLN|BRL|U\$|元|円|원"
DATES = _words("""
    date dates dlycaldt caldt datadate tradedate tradingdate trddt pricedate asofdate dtyyyymmdd
    datum data fecha tarih дата 日期 交易日期 日付 날짜 일자 datetime timestamp time day week
    weekending month
""")
COUNTERS = _words("""
    year yr fy fiscalyear quarter qtr month week weekday day id no nr obs row period
""")
TICKERS = _words("""
    ticker tickers symbol tic tsymbol tscode ric instrument permno isin cusip asset stock security
    code stkcd 股票代码 证券代码 代码 銘柄コード コード 종목코드 тикер gvkey id
""")
# These stay with a security for life, so they tell assets apart whatever the tickers do.
PERMANENT_IDS = (("permno",), ("lpermno",), ("gvkey", "iid"), ("permaticker",), ("secid",))
# These may change too, but seldom on the day that the ticker does.
OTHER_IDS = _words("""
    figi permid isin cusip hdrcusip sedol wkn securityid assetid stockid id gvkey cik name company
""")
# In these a letter, or a code such as -66, is a missing return.
CRSP_RETURNS = ("ret", "retx", "dlret", "dlyret", "dlyretx")
VOLUMES = _words("""
    volume vol dlyvol cshtrd pxvolume turnover volumen wolumen volumi umsatz stück volym hacim
    объем объём 成交量 出来高 거래량
""")


class Field(Enum):
    """What a column says about an asset."""

    ADJUSTED_PRICE = auto()
    PRICE = auto()
    RETURN = auto()
    ADJUSTMENT = auto()
    OTHER = auto()


_FIELDS = {
    Field.ADJUSTED_PRICE: _words("""
        totalreturnindex totreturnindexgrossdvds totreturnindexnetdvds adjclose adjustedclose
        closeadj adjusted adjprice adjustedprice
    """),
    Field.PRICE: _words("""
        dlyprc prccd close closeprice closingprice closelast priceclose tradeclose clsprc price
        prices pxlast lastprice last prc dlyclose trdprc1 schluss schlusskurs zuletzt kurs clôture
        dernier cours cierre último precio fechamento preço chiusura prezzo slot slotkoers koers
        zamknięcie stängning slutkurs kapanış закрытие цена 收盘 收盘价 收盤價 終値 종가
        unadjustedprice value
    """),
    Field.RETURN: _words("""
        return returns ret dlyret totalreturn dailyreturn daytodaytotreturngrossdvds dretwd retx
        dlyretx dailyret totret ret1d return1d returnpct pctchange pctchg rendite
        rendement rendimiento retorno
    """),
    Field.ADJUSTMENT: _words("""
        cfacpr dlycumfacpr ajexdi trfd dlret dlyfacprc facpr disfacpr cfadj adjustment adj adjratio
        factor faktor facteur fator cumfactor cumulativefactor cumadjfactor pricefactor splitfactor
        splitratio splitcoefficient split splits stocksplits 复权因子
    """),
    Field.OTHER: VOLUMES + _words("""
        open high low openprice highprice lowprice pxopen pxhigh pxlow pxbid pxask curmktcap openint
        marketcap marketvalue dividends capitalgains repaired change
        eröffnung erster hoch tief ouverture plushaut plusbas apertura máximo mínimo abertura máxima
        mínima massimo minimo opening hoog laag otwarcie najwyższy najniższy högsta lägsta açılış
        yüksek düşük открытие максимум минимум 开盘 开盘价 最高 最高价 最低 最低价 始値 高値 安値
        시가 고가 저가
    """),
}  # fmt: skip
_MEANINGS = {word: (kind, i) for kind, words in _FIELDS.items() for i, word in enumerate(words)}
_ADJUSTED = re.compile(
    r"adj(?:usted|ustment)?|ajust(?:ad[oa]|ee?)|(?:bereinigt|angepasst)(?:er?)?|aangepaste?"
    r"|(?:aggiustat|rettificat)[oa]|skorygowan[aey]|justerad|скорректированная|[前后]?复权|调整后?"
    f"|調整後|{simplify('수정')}"
)
_UNIT = re.compile(rf"[(\[](?:{CURRENCIES}|\W)[)\]]$", re.IGNORECASE)


def meaning(name: str) -> tuple[Field | None, int]:
    """The field that a name stands for, and its rank among that field's names."""
    word = simplify(_UNIT.sub("", name))
    if word not in _MEANINGS and (kind := _MEANINGS.get(_ADJUSTED.sub("", word), [None])[0]):
        return Field.ADJUSTED_PRICE if kind is Field.PRICE else kind, len(_MEANINGS)
    return _MEANINGS.get(word, (None, 0))


def field_of(name: str) -> Field | None:
    return meaning(name)[0]


def has_values(name: str) -> bool:
    """Whether returns can be had from this field."""
    return field_of(name) in (Field.ADJUSTED_PRICE, Field.PRICE, Field.RETURN)


def are_fields(names: Iterable[str]) -> bool:
    """LOW and OPEN are tickers too, so it takes most of the names."""
    different = set(names)
    return 3 * sum(field_of(name) is not None for name in different) > 2 * len(different)
