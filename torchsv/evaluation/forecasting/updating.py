"""The daily job: carry a stored fit over new days without a refit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchsv.core.returns import returns_view
from torchsv.data import Returns
from torchsv.data.checks import check_returns
from torchsv.data.doubts import huge_jumps
from torchsv.data.options import count, day_text
from torchsv.data.realized import align_realized
from torchsv.data.series import align, as_returns, checked_index
from torchsv.errors import DataError, SettingsError, unknown_name
from torchsv.evaluation.forecasting.continuity import holidays, magnitudes, spacing
from torchsv.evaluation.forecasting.continuity.continuation import ACCEPTABLE, Continuation
from torchsv.evaluation.tracking.replay import tracker_of
from torchsv.evaluation.tracking.tracker import Outcome, Tracker
from torchsv.runs.inputs import Inputs, prepare_inputs
from torchsv.runs.run import Run

_WEEK = 5  # rows
_MOST_GROWTH = 0.25  # of the fitted days, that parameters which do not learn may miss


def carry_forward(
    run: Run, returns: Any, series: dict[str, Any], seed: int, accept: str | Sequence[str] = (), refresh: bool = True
) -> tuple[Inputs, dict[str, Any] | None]:
    """Return the inputs with the new days added, and the new `Run.carried`. Days already seen change nothing.

    `series` holds the `realized`, `index` and `covariates` that go with the returns, each of which may be None.
    """
    accepted = [accept] if isinstance(accept, str) else list(accept)
    if unknown := [name for name in accepted if name not in ACCEPTABLE]:
        raise SettingsError(unknown_name("thing to accept", str(unknown[0]), ACCEPTABLE))
    financial = bool(returns_view(run.model).assets)
    given = _as_given(returns, run.inputs.assets, financial, series)
    new = Continuation(run.inputs, given, run.fitted_days, financial, accepted).new_rows()
    if not new.any():
        notice = f"There is no new day: the run already ends on {day_text(run.inputs.returns.index[-1])}."
        return replace(run.inputs, notices=[f"{notice} Nothing was changed."]), run.carried

    index, index_warnings = checked_index(series["index"])
    later = _new_inputs(run, given.table, new, series | {"index": index})
    inputs = run.inputs.followed_by(later)
    tracker, outcomes = _filter(run, inputs, seed, refresh)
    notices, days = given.notices + later.notices, run.inputs.returns.index
    if isinstance(days, pd.DatetimeIndex) and (closed := spacing.rows_left_out(days, later.returns.index)):
        notices.append(f"The market is taken to have been closed on {count(closed, 'day')} without a row.")
    notices += _what_was_done(tracker, outcomes, later.returns.index)
    found = given.warnings + index_warnings + later.warnings
    if isinstance(days, pd.DatetimeIndex) and new.all() and "gap" not in accepted:
        found += holidays.missed_days(days, given.table.index[0])  # a file that reaches back shows the closure itself
    if financial:
        found += _doubts_about(inputs.returns, run, check_units="scale" not in accepted)
    if left := [outcome.too_few for outcome in outcomes if outcome.too_few is not None]:
        found.append(f"Only {min(left):.0f} draws of the parameters still carry weight. It is time to refit.")
    if not tracker.filters.learns and (growth := len(inputs.y) / run.fitted_days - 1) > _MOST_GROWTH:
        found.append(
            f"The data have grown by {growth:.0%} since the fit, and updates of so large a model leave its parameters "
            "as they were. It is time to refit."
        )
    inputs = replace(
        inputs,
        last_prices=given.last_prices,
        notices=notices,
        warnings=_without_repeats(run.inputs.warnings + found),
    )
    scores = (run.carried["log_scores"] if run.carried else []) + [outcome.log_score for outcome in outcomes]
    return inputs, {"tracker": tracker.state_dict(), "log_scores": scores, "data_doubted": run._data_doubted}


def _as_given(returns: Any, assets: list[str], financial: bool, series: dict[str, Any]) -> Returns:
    """The new data, with the run's assets in its order. Columns without names are taken by their position."""
    returns = _one_day_as_table(returns, assets)
    given = as_returns(returns, financial=financial, beside=series.values())
    table = given.table
    if not (isinstance(returns, Returns) or hasattr(returns, "columns")) and table.shape[1] == len(assets):
        table = table.set_axis(assets, axis=1)
    if absent := [asset for asset in assets if asset not in table]:
        raise DataError(f"The new data lack {', '.join(absent)}; they have {', '.join(table.columns)}.")
    if np.isinf(table[assets].to_numpy()).any():
        raise DataError("A new return is infinite. A missing return is NaN.")
    return replace(given, table=table[assets])


def _one_day_as_table(values: Any, assets: list[str]) -> Any:
    """One row of a DataFrame, or one number for each asset, is a day and not a series of days."""
    if isinstance(values, Mapping) and all(np.ndim(value) == 0 for value in values.values()):
        values = pd.Series(values)
    if isinstance(values, pd.Series) and (
        isinstance(values.name, pd.Timestamp) or set(assets) <= set(map(str, values.index))
    ):
        return values.to_frame().T.infer_objects()
    if isinstance(values, Returns) or isinstance(getattr(values, "index", None), pd.DatetimeIndex):
        return values
    shape = tuple(values.shape) if hasattr(values, "shape") else np.shape(np.array(values, dtype=object))
    if shape == (len(assets),) and len(assets) > 1:
        return values.to_frame().T if isinstance(values, pd.Series) else np.array([[float(v) for v in values]])
    return np.array([[float(values)]]) if isinstance(values, float | int | np.number) else values


def _new_inputs(run: Run, table: pd.DataFrame, new: np.ndarray, series: dict[str, Any]) -> Inputs:
    if (series["covariates"] is None) != (run.inputs.covariates is None):
        raise DataError("An update needs covariates if, and only if, the fit had them.")
    rows = {name: None if values is None else _rows(name, values, table, new) for name, values in series.items()}
    table = table[new]
    if not isinstance(table.index, pd.DatetimeIndex):
        table.index = pd.RangeIndex(len(run.inputs.y), len(run.inputs.y) + len(table))
    return prepare_inputs(run.model, table.rename_axis(run.inputs.returns.index.name), like=run.inputs, **rows)


def _rows(name: str, values: Any, table: pd.DataFrame, new: np.ndarray) -> Any:
    """A further series on the new days: matched by date where it has dates, and otherwise by position."""
    if isinstance(values, pd.Series) and len(table) == 1 and not isinstance(values.index, pd.DatetimeIndex):
        values = values.to_frame().T.infer_objects()
    if isinstance(getattr(values, "index", None), pd.DatetimeIndex) and isinstance(table.index, pd.DatetimeIndex):
        return values
    if name == "realized":
        return torch.from_numpy(align_realized(values, table)[0][new])
    return align(values, table.index, name)[new].reset_index(drop=True)  # a table, since covariates go by their names


def _filter(run: Run, inputs: Inputs, seed: int, refresh: bool) -> tuple[Tracker, list[Outcome]]:
    """The tracker after the new days, and what became of each."""
    tracker = tracker_of(run)
    data = tracker.model.as_data(inputs.data)
    return tracker, [tracker.advance(data, row, seed, refresh=refresh) for row in range(len(run.inputs.y), len(data))]


def _what_was_done(tracker: Tracker, outcomes: list[Outcome], days: pd.Index) -> list[str]:
    notices, filters = [], tracker.filters
    if refreshed := [day_text(day) for day, outcome in zip(days, outcomes, strict=True) if outcome.refreshed]:
        notices.append(f"The draws of the parameters thinned out, and MCMC refreshed them, on {', '.join(refreshed)}.")
    draws = f"{filters.effective_draws:.0f} of {len(filters)} draws of the parameters are still effective."
    return [
        *notices,
        f"Added {count(len(days), 'day')}, up to {day_text(days[-1])}, with a predictive log-likelihood of "
        f"{sum(outcome.log_score for outcome in outcomes):.2f}. "
        + (draws if filters.learns else "The parameters stay those of the fit."),
    ]


def _doubts_about(returns: pd.DataFrame, run: Run, *, check_units: bool) -> list[str]:
    """Faults that show only beside the history, such as a stale feed, which a file of one day would hide."""
    percent = run.inputs.units == "percent"
    jumps = huge_jumps(returns, percent=percent)
    found = [] if jumps == huge_jumps(run.inputs.returns, percent=percent) else jumps
    with suppress(DataError):  # what a fit refuses, filters can still take
        found += check_returns(returns)
    enough = len(returns) >= run.fitted_days + _WEEK
    if check_units and enough and (units := magnitudes.other_units(returns.iloc[:-_WEEK], returns.iloc[-_WEEK:])):
        found.append(units)
    return found


def _without_repeats(warnings: list[str]) -> list[str]:
    """Of warnings that differ only in their figures, the latest. Names, dates and rows tell them apart."""
    figures = re.compile(r"(?<![\w.:-])(?<!row )\d+(?:\.\d+)?(?![\w:-])")
    return list({figures.sub("#", warning): warning for warning in warnings}.values())
