"""CSV in which a user's text stays text when a spreadsheet opens it."""

import re
from pathlib import Path
from typing import IO, Any

import pandas as pd

# Leading apostrophes are part of the pattern, so that `unprotect` undoes `protect` for every text.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")


def protect(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unprotect(text: str) -> str:
    """Undo `protect`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(frame: pd.DataFrame, target: str | Path | IO[str], *, index: bool | None = None) -> None:
    """Write a table in full precision. The index is written unless it only counts rows and has no name."""
    if index is None:
        index = not (isinstance(frame.index, pd.RangeIndex) and frame.index.name is None)
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, frame.iloc[:, position].map(protect))
    safe.index, safe.columns = _protect_labels(frame.index), _protect_labels(frame.columns)
    safe.to_csv(target, index=index, lineterminator="\n")


def _protect_labels(labels: pd.Index) -> pd.Index:
    if isinstance(labels, pd.MultiIndex):
        levels = [_protect_labels(labels.get_level_values(level)) for level in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels)
    return labels.map(protect).rename(protect(labels.name))
