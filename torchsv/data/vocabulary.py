"""The column names that data vendors use, in the form that `key` gives them."""

import re
import unicodedata

from torchsv.data.export import unprotect


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


DATE = _words(
    "date dates datetime timestamp time day week month quarter year period tradedate tradingday "
    "observationdate timeperiod caldt dlycaldt datadate yyyymmdd yyyymm dtyyyymmdd "
    "datum fecha data dato päivä дата 日期 日付 날짜"
)
COUNTER = ("", "t", "n", "no", "id", "index", "obs", "row", "unnamed", *DATE)

# Columns that tell the assets of a long table apart. An identifier outlives a change of ticker.
IDENTIFIER = _words("permno gvkey isin cusip sedol")
TICKER = _words("ticker symbol tic ric asset instrument security")

# The fields of one asset, best first. Prices that are not adjusted rank below a vendor's own returns.
_ADJUSTED = _words("adjclose adjustedclose closeadj adjusted adjustedclosingprice adjprice adjustedprice")
_VENDOR_RETURNS = _words("ret dlyret retx dlyretx")
_CLOSES = _words(
    "close closelast closingprice closeprice pxlast last lastprice settle price prc dlyprc prccd nav "
    "schluss schlusskurs zuletzt dernier clôture cierre último zamkniecie 收盘 收盘价 終値 종가"
)
_OTHER_RETURNS = _words("return returns logreturn logreturns logret dailyreturn")
PRICES = _ADJUSTED + _CLOSES
RETURNS = _VENDOR_RETURNS + _OTHER_RETURNS
BEST_FIELDS = _ADJUSTED + _VENDOR_RETURNS + _CLOSES + _OTHER_RETURNS
FIELDS = BEST_FIELDS + _words(
    "open high low volume vol bid ask change chg changepercent openint openinterest dividends dividend "
    "dividendamount stocksplits splitcoefficient capitalgains openingprice openprice highprice lowprice "
    "averageprice totalvolume turnover trades vwap marketcap adjopen adjhigh adjlow adjvolume shrout "
    "pxopen pxhigh pxlow pxvolume pxbid pxask erster eröffnung hoch tief volumen stücke ouverture apertura "
    "máximo mínimo otwarcie najwyzszy najnizszy wolumen "
    "开盘 最高 最低 成交量 始値 高値 安値 出来高 시가 고가 저가 거래량"
)

# CRSP's reasons for a missing return.
VENDOR_MISSING = dict.fromkeys(_VENDOR_RETURNS, ("A", "B", "C", "D", "E", "-66", "-77", "-88", "-99"))


def key(name: str) -> str:
    """A name's letters alone, so that 'Adj Close**', '<CLOSE>' and '4. close' are recognised."""
    name = re.sub(r"^\d+[a-z]?\. |\(.*\)|: \d+$", "", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\W_]", "", name.casefold())


def clean(name: str) -> str:
    """A name as it is shown: composed accents, no terminal codes, no line breaks."""
    name = re.sub(r"\x1b\[[\d;]*m|[\ufeff\u200b]", "", unicodedata.normalize("NFC", unprotect(name)))
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", name).strip()
