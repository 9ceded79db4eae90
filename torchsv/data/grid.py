"""CSV, Excel and Parquet files as one thing: a grid of text cells that remembers its line numbers."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torchsv.data.options import FileOptions
from torchsv.errors import DataError, SettingsError, unknown_name

MAX_BYTES = 10**9
MAX_CELLS = 10**8
_BATCH_CELLS = 100_000
_TEXT = pa.large_string()
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass
class Grid:
    """Cell (i, j) is `cells[starts[i] + j * step]`. Arrow holds them in a fifth of the room of Python strings."""

    cells: pa.Array
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    step: int = 1
    separator: str | None = None  # None for Excel and Parquet
    decimal: str | None = None  # set where the format fixes it
    notices: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, row: int) -> list[str]:
        return self._take(self.starts[row] + self.step * np.arange(self.widths[row])).to_pylist()

    def column(self, column: int, rows: np.ndarray) -> pa.Array:
        return self._take(pa.array(self.starts[rows] + self.step * column, mask=self.widths[rows] <= column))

    def _take(self, positions: Any) -> pa.Array:
        return pc.utf8_trim_whitespace(self.cells.take(positions).fill_null(""))


def read_grid(path: Path, options: FileOptions) -> Grid:
    """The format is told from the content, since extensions often lie."""
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)  # a pipe has no size to ask for
    except FileNotFoundError:
        siblings = [other.name for other in islice(path.parent.glob("*.*"), 1000)]
        hint = unknown_name("file", path.name, siblings).partition(" Did you mean")
        raise DataError(f"There is no such file.{hint[1]}{hint[2]}") from None
    except OSError as error:
        raise DataError(f"Cannot open it: {error.strerror}.") from None
    _check_size(len(content))
    if content.startswith(b"PAR1"):
        return _parquet(content)
    if content.startswith(b"PK\x03\x04"):
        return _excel(content, options.sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is an old (.xls) or encrypted workbook. Save it as plain .xlsx or as CSV.")
    if content.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"BZh9")):
        raise DataError("This is a compressed file. Unpack it first.")
    return _delimited(content, options.encoding)


def check_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise DataError(f"The table has over {MAX_CELLS:,} cells, which is the limit. Use fewer series.")


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(f"It holds over {MAX_BYTES / 1e9:g} GB, which is the limit. Split it by asset.")


def _collect(rows: Iterable[tuple[int, list[str]]]) -> Grid:
    chunks, batch, widths, lines, total = [], [], [], [], 0
    for line, row in rows:
        batch += row
        widths.append(len(row))
        lines.append(line)
        if len(batch) >= _BATCH_CELLS:
            check_cells(total := total + len(batch))
            chunks.append(pa.array(batch, _TEXT))
            batch = []
    cells = pa.concat_arrays([*chunks, pa.array(batch, _TEXT)])
    sizes = np.array(widths, dtype=np.int64)
    return Grid(cells, sizes.cumsum() - sizes, sizes, np.array(lines))


def _delimited(content: bytes, encoding: str | None) -> Grid:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not marked and content[:200].count(0) > len(content[:200]) / 3:
        marked = "utf-16-be" if content[0] == 0 else "utf-16-le"
    stated = marked or encoding
    for candidate in [stated] if stated else ["utf-8", "cp1252"]:
        try:
            grid = _split(io.TextIOWrapper(io.BytesIO(content), candidate, newline=None))
        except UnicodeError:
            continue
        if candidate == "cp1252" and not stated:
            grid.notices.append("Not UTF-8, so read as Windows-1252. If names look wrong, pass --encoding.")
        return grid
    raise DataError(f"This is not {stated or 'UTF-8'} text, Excel or Parquet. If it is text, pass --encoding.")


def _split(stream: io.TextIOWrapper) -> Grid:
    head = stream.readlines(200_000)[:300]
    stream.seek(0)
    if head and re.match(r"\s*(<!doctype|<html|<\?xml|\{|%PDF)", head[0], re.IGNORECASE):
        raise DataError("This is a web page, XML, JSON or PDF, not a table. Did the download fail?")
    declared = re.fullmatch(r'"?sep=(.)"?\W*', head[0], re.IGNORECASE) if head else None
    separator = declared[1] if declared else _find_separator(head)
    grid = _collect(islice(_rows(stream, separator), 1 if declared else 0, None))
    grid.separator = separator
    return grid


def _rows(stream: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = (line.replace("\0", "").replace("\x1a", "") for line in stream)
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            if row:
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} has a quotation mark that is not closed, or is not CSV ({error}).") from None


def _find_separator(head: list[str]) -> str:
    lines = [re.sub(r'"[^"]*"', "q0", line).strip(" \n") for line in head]
    with_commas = [line for line in lines if "," in line]
    if with_commas and all(re.fullmatch(r"[-+]?\d+,\d+%?", line) for line in with_commas):
        return ";"  # one column, with decimal commas
    lines = [line for line in lines if re.search(r"\d", line)]
    counts = {separator: sum(separator in line for line in lines) for separator in "\t;|,"}
    most = max(counts.values())
    if sum(bool(re.search(r"\d +[-+]?\d*[.,]\d", line)) for line in lines) > 2 * most:
        return " "
    # A comma may be a decimal mark, so it separates only where nothing else does.
    return next((separator for separator, found in counts.items() if found > most / 2), ",")


def _excel(content: bytes, sheet: str | None) -> Grid:
    import openpyxl

    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise DataError("This is a ZIP archive or an .ods file. Unpack it, or save it as .xlsx or CSV.")
        _check_size(sum(member.file_size for member in members))
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {page.title: page for page in book.worksheets}
            if sheet is not None and sheet not in sheets:
                raise SettingsError(unknown_name("sheet", sheet, sheets))
            name = sheet or _first_with_data(sheets)
            grid = _collect(_sheet_rows(sheets[name]))
    except (DataError, SettingsError):
        raise
    except Exception as error:  # openpyxl lets through whatever its ZIP and XML parsers raise
        raise DataError(f"The workbook is damaged ({error}).") from error
    if len(sheets) > 1 and sheet is None:
        grid.notices.append(f"Read sheet {name!r}, of {len(sheets)}. --sheet picks another.")
    return grid


def _first_with_data(sheets: dict[str, Any]) -> str:
    def rows_with_numbers(name: str) -> int:
        rows = islice(_sheet_rows(sheets[name]), 100)
        return min(20, sum(any(re.match(r"-?\d", cell) for cell in row) for _, row in rows))

    return max(sheets, key=rows_with_numbers)


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers state a wrong size
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if values:
            yield line, [_cell_text(value) for value in values]


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # The exponent marks a true number, whose point can never be taken for a thousands separator.
        return f"{text}e0" if "." in text and "e" not in text else text
    if isinstance(value, date):
        return value.isoformat()
    return "" if value is None else str(value)


def _parquet(content: bytes) -> Grid:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        check_cells(file.metadata.num_rows * file.metadata.num_columns)
        frame = file.read().to_pandas()
        if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
            frame = frame.reset_index(names=[name or "date" for name in frame.index.names])
        pieces = []
        for label, values in frame.items():
            labels = label if isinstance(label, tuple) else (label,)
            pieces += [pa.array(map(str, labels), _TEXT), pa.array(values, from_pandas=True).cast(_TEXT)]
        cells = pa.chunked_array(pieces, _TEXT).combine_chunks()
    except DataError:
        raise
    except (pa.ArrowException, OSError, ValueError, TypeError) as error:
        raise DataError(f"The Parquet file is damaged, or is not a flat table ({error}).") from error
    rows = np.arange(len(frame) + frame.columns.nlevels)
    return Grid(cells, rows, np.full(len(rows), frame.shape[1]), rows + 1, step=len(rows), decimal="point")
