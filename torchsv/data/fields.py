"""Which columns are series: all of them, or one field (such as the adjusted close) of each asset."""

import re
from collections import Counter
from itertools import accumulate

from torchsv.data import vocabulary
from torchsv.data.layout import Layout
from torchsv.data.options import listing
from torchsv.data.vocabulary import key
from torchsv.errors import DataError, SettingsError, unknown_name


def choose_field(fields: list[str], wanted: str | None, kind: str | None) -> str | None:
    """The field that the user wants, or else the best one of the given kind, or else the best one."""
    by_key = {key(field): field for field in reversed(fields)}
    if wanted is not None:
        if wanted not in fields and key(wanted) not in by_key:
            raise SettingsError(unknown_name("field", wanted, dict.fromkeys(fields)))
        return wanted if wanted in fields else by_key[key(wanted)]
    preferred = {"prices": vocabulary.PRICES, "returns": vocabulary.RETURNS}.get(kind or "", ())
    return next((by_key[name] for name in (*preferred, *vocabulary.BEST_FIELDS) if name in by_key), None)


def name_series(
    layout: Layout, columns: list[int], wanted: str | None, kind: str | None
) -> tuple[dict[int, str], str | None]:
    """The series of a wide table by column, and the field they come from. A name is empty if the file has none."""
    names = [layout.names[column] for column in columns]
    assets, fields = _assets_and_fields(layout, columns, names)
    known = sum(key(field) in vocabulary.FIELDS for field in fields)
    quotes = {"open", "high", "low"} <= set(map(key, fields))
    field = choose_field(fields, wanted, kind) if wanted or quotes or known > len(fields) / 2 else None
    if field is not None:
        series = {column: asset for column, asset, own in zip(columns, assets, fields, strict=True) if own == field}
    else:
        if len(set(names)) < len(names):
            names = [f"{asset} {name}".strip() for asset, name in zip(assets, names, strict=True)]
        series = {column: name or f"y{i}" for i, (column, name) in enumerate(zip(columns, names, strict=True), 1)}
    if twice := [name or field for name, times in Counter(series.values()).items() if times > 1]:
        raise DataError(f"More than one column is named {listing(map(repr, twice))}. Rename or delete one.")
    return series, field


def _assets_and_fields(layout: Layout, columns: list[int], names: list[str]) -> tuple[list[str], list[str]]:
    joined = [re.fullmatch(r"(.+?)[._ ]((?:adj.?)?[a-z]+)", name, re.IGNORECASE) for name in names]
    pairs = [match for match in joined if match and key(match[2]) in vocabulary.FIELDS]
    plain = any(key(name) in vocabulary.FIELDS for name in names)
    if not plain and len(pairs) == len(names) and len({match[2] for match in pairs}) > 1:  # AAPL.Open, AAPL.Close
        return [match[1] for match in pairs], [match[2] for match in pairs]

    repeats = len(set(names)) < len(names)
    for row in layout.other_headers:
        filled = list[str](accumulate(row, _merged))
        assets = [filled[column] for column in columns]
        distinct = len(set(zip(assets, names, strict=True))) == len(names)
        # Above a single asset's fields, a line is a title unless something marks it as a ticker.
        marked = key(row[0]) in vocabulary.TICKER or re.search(r" (Index|Equity|Curncy|Comdty)$", assets[0])
        if distinct and (repeats or marked):
            return assets, names
    return [""] * len(names), names


def _merged(before: str, cell: str) -> str:
    """A merged cell holds its text in the first column only."""
    return cell or before
