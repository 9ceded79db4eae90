"""One file to a table of numbers, oldest first, with one column a series."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchsv.data import dates, vocabulary
from torchsv.data.fields import choose_field, name_series
from torchsv.data.grid import check_cells, read_grid
from torchsv.data.layout import find_layout
from torchsv.data.numbers import MISSING_CODES, NumberFormat, classify, find_decimal, matches
from torchsv.data.options import FileOptions, as_list, count, day_text, listing
from torchsv.data.vocabulary import clean, key
from torchsv.errors import DataError

_SAMPLE_CELLS = 20_000


@dataclass
class Table:
    path: Path
    values: pd.DataFrame = field(default_factory=pd.DataFrame)
    offered: list[str] = field(default_factory=list)  # every series in the file, wanted or not
    lines: dict[str, pd.Series] = field(default_factory=dict)  # by series and date
    source: str | None = None  # the field that was read, such as "Adj Close"
    percent: bool = False
    notices: list[str] = field(default_factory=list)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about its data."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{path}: {error}") from error.__cause__


def read_table(
    path: str | Path,
    options: FileOptions,
    *,
    wanted: Collection[str] = (),
    kind: str | None = None,
    default_name: str | None = None,
) -> Table:
    """Read the `wanted` series, or all. `default_name` is for one that the file calls only 'Close' or the like."""
    path = Path(path).expanduser()
    with naming(path):
        return _Reader(path, options, wanted, kind).read(default_name)


class _Reader:
    def __init__(self, path: Path, options: FileOptions, wanted: Collection[str], kind: str | None) -> None:
        self.options, self.kind = options, kind
        self.wanted = {name.casefold() for name in wanted}
        self.grid = read_grid(path, options)
        self.layout = find_layout(self.grid)
        self.table = Table(path, notices=[*self.grid.notices, *self.layout.notices])
        self.keys = [key(name) for name in self.layout.names]
        self.date_parts = self._date_parts()
        self.decimal = self.grid.decimal or options.decimal or self._find_decimal()

    def read(self, default_name: str | None) -> Table:
        used = {*self.layout.date_columns, *self.date_parts}
        columns = [column for column in range(len(self.keys)) if column not in used]
        text = [column for column in columns if self._is_text(column)]
        assets = self._assets(columns, text)
        labels = () if assets is None else vocabulary.IDENTIFIER + vocabulary.TICKER
        columns = [c for c in columns if c not in text and self.keys[c] not in labels and self._is_series(c)]
        if not columns:
            raise DataError("Found no column of numbers.")
        parts = list(self._wide(columns, text, default_name) if assets is None else self._long(columns, assets))
        if parts:
            self.table.values = pd.concat(parts, axis=1, sort=True)
        self.table.notices = list(dict.fromkeys(self.table.notices))
        return self.table

    def _wide(self, columns: list[int], text: list[int], default_name: str | None) -> Iterator[pd.DataFrame]:
        series, source = name_series(self.layout, columns, self.options.field, self.kind)
        unnamed = default_name or (source if len(columns) == 1 else None) or clean(self.table.path.stem)
        series = {column: name or unnamed for column, name in series.items()}
        self.table.offered, self.table.source = list(series.values()), source
        if source:
            others = " --field picks another." if len(columns) > len(series) else ""
            self.table.notices.append(f"Read the field {source!r}.{others}")
        if text and not source:
            self.table.notices.append(f"Left out columns of text: {listing(self.layout.names[c] for c in text)}.")
        # Where tables stand side by side, each series takes the nearest dates on its left.
        starts = self.layout.date_columns
        groups: dict[int | None, dict[str, int]] = {}
        for column, name in series.items():
            if self._is_wanted(name):
                start = max((c for c in starts if c < column), default=starts[0] if starts else None)
                groups.setdefault(start, {})[name] = column
        for start, members in groups.items():
            rows = self.layout.rows
            if start is not None and len(starts) > 1:
                rows = rows[np.any([matches(self.grid.column(c, rows), ".") for c in (start, *members.values())], 0)]
            frame = pd.DataFrame({name: self._numbers(column, rows) for name, column in members.items()})
            yield self._in_order(frame if start is None else frame.set_axis(self._dates(start, rows)), rows)

    def _long(self, columns: list[int], assets: pd.Series) -> Iterator[pd.DataFrame]:
        fields = [self.layout.names[column] for column in columns]
        source = choose_field(fields, self.options.field, self.kind)
        if source is None and len(fields) > 1:
            raise DataError(f"Each row has several values: {listing(fields)}. Pass --field to name one.")
        self.table.source = source = source or fields[0]
        self.table.offered = list(assets.unique())
        self.table.notices.append(f"One row per asset and date. Read the field {source!r}; --field picks another.")
        chosen = assets.isin([name for name in self.table.offered if self._is_wanted(name)]).to_numpy()
        if not chosen.any():
            return
        rows, assets = self.layout.rows[chosen], assets[chosen]
        days = self._dates(self.layout.date_columns[0], self.layout.rows)[chosen]
        check_cells(days.nunique() * assets.nunique())
        values = self._numbers(columns[fields.index(source)], rows)
        for name, own in assets.groupby(assets, sort=False).indices.items():
            yield self._in_order(pd.DataFrame({name: values[own]}, index=days[own]), rows[own])

    def _assets(self, columns: list[int], text: list[int]) -> pd.Series | None:
        """Each row's asset, if the table is long."""
        if len(self.layout.date_columns) != 1:
            return None
        identifier, ticker = (
            next((c for name in names for c in columns if self.keys[c] == name), None)
            for names in (vocabulary.IDENTIFIER, vocabulary.TICKER)
        )
        stamps = pd.concat([self._texts(c) for c in (*self.layout.date_columns, *self.date_parts)], axis=1)
        if not stamps.duplicated().any():  # then a column of numbers called "asset" is just a series
            ticker = ticker if ticker in text or self.keys[ticker or 0] == "ticker" else None
        elif ticker is None:
            labels = [c for c in text if not stamps.assign(label=self._texts(c)).duplicated().mean() > 0.1]
            ticker = next(iter(labels), None) if stamps.duplicated().mean() > 0.25 else None
        column = ticker if identifier is None else identifier
        if column is None:
            return None
        identity = self._labels(column).str.casefold()
        if (identity == "").any():
            raise DataError(f"Line {(identity == '').idxmax()} names no asset under {self.layout.names[column]!r}.")
        spelled = self._labels(column if ticker is None else ticker)
        # The commonest spelling names an asset; two assets that share it are told apart by their identifiers.
        names = spelled.mask(spelled == "", identity).groupby(identity).agg(lambda own: own.value_counts().index[0])
        return identity.map(names.mask(names.duplicated(keep=False), names + " " + names.index))

    def _texts(self, column: int, rows: np.ndarray | None = None) -> pd.Series:
        rows = self.layout.rows if rows is None else rows
        return self.grid.column(column, rows).to_pandas().set_axis(self.grid.lines[rows])

    def _labels(self, column: int) -> pd.Series:
        texts = self._texts(column)
        return texts.map({text: clean(text) for text in texts.unique()})

    def _is_wanted(self, name: str) -> bool:
        return not self.wanted or name.casefold() in self.wanted

    def _is_text(self, column: int) -> bool:
        if matches(self.grid.column(column, self.layout.rows[[0, -1]]), r"^-?\d+\.\d+$").any():
            return False
        distinct = self.grid.column(column, self.layout.rows).unique()
        if matches(distinct, r"^-?\d+[.,]\d+$").any():
            return False
        number, missing = classify(distinct)
        declared = np.isin(distinct.to_pylist(), as_list(self.options.missing))
        return not number.any() and not (missing | declared).all()

    def _is_series(self, column: int) -> bool:
        """False for a column that is empty and unnamed, or that counts the rows."""
        if self.keys[column] not in vocabulary.COUNTER:
            return True
        cells, name = self.grid.column(column, self.layout.rows), self.layout.names[column]
        values = NumberFormat(self.decimal).parse(cells).values
        steps = np.diff(values)
        if not name and not matches(cells, ".").any():
            return False
        labels_rows = self.keys[column] in vocabulary.DATE or (column == 0 and not name and any(self.keys))
        counts = len(steps) and ((steps == 1).all() or (labels_rows and (steps > 0).all()))
        if counts or (labels_rows and (values % 1 == 0).all()):
            self.table.notices.append(f"Left out column {name or column + 1!r}, which only labels the rows.")
            return False
        return True

    def _find_decimal(self) -> str:
        rows = self.layout.rows
        rows = rows[:: max(1, len(rows) * len(self.keys) // _SAMPLE_CELLS)]
        columns = [column for column in range(len(self.keys)) if column not in self.layout.date_columns]
        cells = pa.chunked_array([self.grid.column(column, rows) for column in columns], pa.large_string())
        decimal = find_decimal(
            cells.combine_chunks(), np.tile(self.grid.lines[rows], len(columns)), self.grid.separator
        )
        if decimal == "comma":
            self.table.notices.append("The decimal mark is a comma.")
        return decimal

    def _numbers(self, column: int, rows: np.ndarray) -> np.ndarray:
        missing = [*as_list(self.options.missing), *vocabulary.VENDOR_MISSING.get(self.keys[column], ())]
        cells = self.grid.column(column, rows)
        values, unreadable, percent = NumberFormat(self.decimal, missing).parse(cells)
        if unreadable.any():
            first = int(unreadable.argmax())
            text = cells[first].as_py()[:40]
            raise DataError(
                f"Line {self.grid.lines[rows[first]]}: {text!r} under {self.layout.names[column] or column + 1!r} "
                f"is not a finite number with a decimal {self.decimal} ({count(unreadable.sum(), 'such cell')}). "
                f"Mend it, pass --missing={text!r} to count it as missing, or leave the series out with --columns."
            )
        coded = np.isin(values, MISSING_CODES)
        self.table.notices += [f"{code:g} is read as missing." for code in np.unique(values[coded])]
        self.table.percent |= percent
        return np.where(coded, np.nan, values)

    def _date_parts(self) -> list[int]:
        """The columns that complete the date column: month and day, or the time."""
        if len(self.layout.date_columns) != 1:
            return []
        if self.layout.date_spelling == "%Y":
            return [self.keys.index(part) for part in ("month", "day") if part in self.keys]
        first = pa.array(self.grid.row(self.layout.rows[0]))
        return np.flatnonzero(matches(first, f"(?i)^{dates.TIME}$"))[:1].tolist()

    def _dates(self, column: int, rows: np.ndarray) -> pd.DatetimeIndex:
        texts, spelling = self._texts(column, rows), self.layout.date_spelling
        for part in self.date_parts:
            texts = texts + ("-" if spelling == "%Y" else " ") + self._texts(part, rows)
        days, notices = dates.parse_dates(texts, self.options.date_order, None if self.date_parts else spelling)
        self.table.notices += notices
        return days

    def _in_order(self, frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
        lines: Any = pd.Series(self.grid.lines[rows], index=frame.index)
        if isinstance(frame.index, pd.DatetimeIndex):
            days = frame.index.normalize()
            if days.nunique() > 0.9 * frame.index.nunique():  # daily data, stamped with the time of the close
                frame.index = lines.index = days
            if frame.index.has_duplicates:
                keep = self._without_repeats(lines)
                frame, lines = frame[keep], lines[keep]
            if not frame.index.is_monotonic_increasing:
                order = "newest first" if frame.index.is_monotonic_decreasing else "out of order"
                self.table.notices.append(f"The rows were {order}, and are now oldest first.")
                frame = frame.sort_index()
        else:
            self.table.notices.append("No dates, so the rows are taken as oldest first.")
        self.table.lines |= dict.fromkeys(frame.columns, lines)
        return frame

    def _without_repeats(self, lines: pd.Series) -> np.ndarray:
        if self.options.repeated is None:
            day = lines.index[lines.index.duplicated()][0]
            raise DataError(
                f"Lines {' and '.join(map(str, lines[day][:2]))} have the same date, {day_text(day)}. "
                "Pass --repeated first or --repeated last to say which to keep."
            )
        self.table.notices.append(f"Kept the {self.options.repeated} row of each repeated date.")
        return ~lines.index.duplicated(self.options.repeated)
