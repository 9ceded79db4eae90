"""Dates in their usual spellings. One spelling holds for a whole column."""

import re

import numpy as np
import pandas as pd

from torchsv.errors import DataError

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? "
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_ZONE = r" ?(?:z|utc|gmt|[ecmp][sd]t|ces?t|[-+]\d\d:?\d\d)"
TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_SPELLINGS = [
    r"\d{4} ?[-/.年년] ?\d{1,2} ?[-/.月월] ?\d{1,2}[.日일]?",
    r"\d{1,2}[-/]\d{1,2}[-/](?:\d{4}|\d\d)",
    r"\d{1,2}\. ?\d{1,2}\. ?(?:\d{4}|\d\d)",
    rf"{_DAY}[-/. ]*{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)",
    rf"{_MONTH}[-/ ]*(?:{_DAY}[-/, ]+)?(?:\d{{4}}|\d\d)",
    rf"\d{{4}}[-/ ]{_MONTH}(?:[-/ ]\d{{1,2}})?",
    r"\d{4}(?:[-/m]\d{1,2}|[- ]?q[1-4])|\d{1,2}/\d{4}",
]
WRITTEN = rf"(?i)^(?:(?:{_WEEKDAY})?(?:{'|'.join(_SPELLINGS)})(?:(?:t|,? +){TIME}(?:{_ZONE})?)?|\d{{8}} +{TIME})$"
NUMERIC = r"^\d+(?:[.,]\d*)?(?:[eE]\+?\d+)?$"

_FORMATS = ["%Y-%m-%d", "%Y%m%d", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y"]
_MONTHLY_FORMATS = ["%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b", "%b-%y"]
_ORDERS = {"day-first": "%d-%m-", "month-first": "%m-%d-"}


def numeric_spelling(values: np.ndarray, *, named: bool) -> str | None:
    """How a column of numbers spells dates, if it does. Only a column `named` as dates may hold any kind."""
    if not len(values):
        return None
    typical = float(np.sort(values)[len(values) // 2])
    whole = bool((values % 1 == 0).all())
    if whole and 1600_01_01 <= typical <= 2200_12_31 and (named or (values // 100 % 100 <= 12).all()):
        return "%Y%m%d" if named or (values % 100 <= 31).all() else None
    if not named:
        return None
    if whole and 1600_01 <= typical <= 2200_12:
        return "%Y%m"
    if whole and values.min() >= 1600 and values.max() <= 2200:
        return "%Y"
    if values.min() >= 3000 and values.max() <= 80_000:
        return "serial"
    return next((unit for unit, low in [("s", 1e8), ("ms", 1e11)] if low <= typical < 50 * low), None)


def parse_dates(texts: pd.Series, order: str | None, spelling: str | None) -> tuple[pd.DatetimeIndex, list[str]]:
    """Dates, and notices, from texts indexed by line. A time zone is dropped, so that local days are kept."""
    distinct = texts.drop_duplicates()
    dates, notices = _from_numbers(distinct, spelling) if spelling else _from_text(distinct, order)
    if dates.isna().any():
        line = dates.isna().idxmax()
        how = f" when read {order}" if order else ", or is not written like the others"
        raise DataError(f"Line {line}: {texts[line]!r} is not a date{how}.")
    positions = pd.Index(distinct).get_indexer(pd.Index(texts))
    return pd.DatetimeIndex(dates, name="date").as_unit("us")[positions], notices


def _from_numbers(texts: pd.Series, spelling: str) -> tuple[pd.Series, list[str]]:
    values = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").astype(float)
    if spelling == "serial":
        dates = pd.to_datetime(values, unit="D", origin="1899-12-30", errors="coerce").dt.round("s")
        return dates, ["Dates are spreadsheet serial numbers, counted from 1900."]
    if spelling in ("s", "ms"):
        return pd.to_datetime(values, unit=spelling, errors="coerce"), ["Dates are Unix times, read in UTC."]
    digits = values.map("{:.0f}".format)
    complete = digits.str.len() == len(spelling) + 2
    return pd.to_datetime(digits.where(complete), format=spelling, errors="coerce"), []


def _from_text(texts: pd.Series, order: str | None) -> tuple[pd.Series, list[str]]:
    if texts.str.fullmatch(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d+)?)?").all():
        return pd.to_datetime(texts, format="ISO8601", errors="coerce"), []
    parts = texts.str.lower().str.extract(rf"^(?:{_WEEKDAY})?(.*?)(?:(?:t|,? +)({TIME})(?:{_ZONE})?)?$")
    days = parts[0].fillna("").map(_dashed)
    options = {form: pd.to_datetime(days, format=form, errors="coerce") for form in _candidates(days, order)}
    fewest = min(dates.isna().sum() for dates in options.values())
    options = {form: _in_the_past(dates, form) for form, dates in options.items() if dates.isna().sum() == fewest}
    form = next(iter(options)) if fewest else _choose(options, texts)
    notices = [f"Dates are {name}." for name, start in _ORDERS.items() if form.startswith(start)]
    return options[form] + _time_of_day(parts[1].fillna("0:00")), notices


def _dashed(day: str) -> str:
    day = re.sub(r"q([1-4])$", lambda quarter: f"-{3 * int(quarter[1]) - 2}", day)
    day = re.sub(r"(?<=\d)(?:st|nd|rd|th|m(?=\d))", "-", day)
    return "-".join(part if part.isdigit() else part[:3] for part in re.findall(r"\d+|[a-z]+", day))


def _candidates(days: pd.Series, order: str | None) -> list[str]:
    starts = [_ORDERS[order]] if order else _ORDERS.values()
    forms = [*_FORMATS, *_MONTHLY_FORMATS, *(start + year for start in starts for year in ("%Y", "%y"))]
    forms += [] if order else ["%y-%m-%d"]
    # Most forms fail on every row, which a few rows are enough to show.
    sample = days.iloc[:: max(1, len(days) // 10)]
    return [f for f in forms if pd.to_datetime(sample, format=f, errors="coerce").notna().any()] or forms[:1]


def _in_the_past(dates: pd.Series, form: str) -> pd.Series:
    if "%y" not in form:
        return dates
    return dates.mask(dates.dt.year > pd.Timestamp.now().year + 1, dates - pd.DateOffset(years=100))


def _choose(options: dict[str, pd.Series], texts: pd.Series) -> str:
    """The one right form among those that read every date."""
    spans = {form: dates.max() - dates.min() for form, dates in options.items()}
    if min(spans, key=spans.__getitem__) == "%y-%m-%d":  # days taken for years would spread over decades
        return "%y-%m-%d"
    first, *others = (form for form in options if form != "%y-%m-%d")
    if not others or "." in texts.iloc[0][:6]:  # nobody writes the month first with dots
        return first
    differs = options[first] != options[others[0]]
    if differs.any():
        line = differs.idxmax()
        raise DataError(
            f"Line {line}: {texts[line]!r} may have the day or the month first, and no other date settles it. "
            "Pass --date-order day-first or --date-order month-first."
        )
    return first


def _time_of_day(times: pd.Series) -> pd.Series:
    parts = times.str.extract(r"(\d+):(\d+):?([\d.]+)? ?([ap])?")
    hours, minutes, seconds = (parts[i].astype(float).fillna(0) for i in range(3))
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p"]))
    total = (3600 * hours + 60 * minutes + seconds).where((hours <= 24) & (minutes < 60) & (seconds < 61))
    return pd.to_timedelta((1e6 * total).round(), unit="us")
