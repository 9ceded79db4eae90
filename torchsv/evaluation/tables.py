"""Tensors as labelled tables."""

from collections.abc import Mapping, Sequence

import pandas as pd
from torch import Tensor

from torchsv.data.options import as_list
from torchsv.errors import SettingsError, unknown_name


def chosen_assets(assets: str | Sequence[str] | None, known: list[str]) -> list[str]:
    """Return the assets that are named, in a sequence or with commas between them, or else all that are `known`."""
    chosen = [assets] if isinstance(assets, str) and assets in known else as_list(assets) or known
    if unknown := [name for name in chosen if name not in known]:
        raise SettingsError(unknown_name("asset", unknown[0], known))
    return list(dict.fromkeys(chosen))


def vector_table(values: Tensor, index: pd.Index, names: Sequence[str]) -> pd.DataFrame:
    """Label values `(T, p)` by day and series."""
    return pd.DataFrame(values.double().cpu().numpy().copy(), index=index, columns=list(names))


def matrix_table(values: Tensor, index: pd.Index, names: Sequence[str]) -> pd.DataFrame:
    """Label matrices `(T, p, p)` as pandas does: rows are (day, asset), and columns are assets."""
    rows = pd.MultiIndex.from_product([index, names], names=[index.name, "asset"])
    return vector_table(values.flatten(0, 1), rows, names)


def band_table(parts: Mapping[str, Tensor], index: pd.Index, names: Sequence[str]) -> pd.DataFrame:
    """Label what `band` returns, with the columns (mean|lower|upper, series)."""
    return pd.concat({part: vector_table(values, index, names) for part, values in parts.items()}, axis=1)


def band(draws: Tensor, level: float) -> dict[str, Tensor]:
    """Return the "mean" of draws along the first dimension, and the "lower" and "upper" ends of a central interval."""
    if not 0 < level < 1:
        raise SettingsError(f"The level must lie between 0 and 1, not {level}.")
    tail = round((len(draws) - 1) * (1 - level) / 2)
    series = draws.movedim(0, -1).contiguous()
    lowest, highest = (series.topk(1 + tail, largest=end, sorted=False).values for end in (False, True))
    return {"mean": draws.mean(0), "lower": lowest.amax(-1), "upper": highest.amin(-1)}
