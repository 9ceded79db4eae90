"""Each day's moments of the returns: smoothed, filtered or predicted, and their bands."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsv.approx.sites import common_series_of
from torchsv.core.data import Context
from torchsv.core.devices import to_device
from torchsv.core.factor_form import Covariance, FactorForm, Places
from torchsv.core.model import Params
from torchsv.core.returns import returns_view
from torchsv.data.options import day_text
from torchsv.errors import ModelError, SettingsError, unknown_name
from torchsv.evaluation.mixture import Mixture, on_cpu
from torchsv.evaluation.risk_model import RiskModel, factor_forms, risk_tables
from torchsv.evaluation.tables import band, band_table, chosen_assets
from torchsv.evaluation.tracking.replay import Day, replay
from torchsv.evaluation.tracking.scenarios import States, select
from torchsv.limits import require_memory
from torchsv.models.parts.correlation.base import pair_labels
from torchsv.ops.gft.layout import vecl
from torchsv.runs.run import Run
from torchsv.runs.sampling.moments import state_covariance, state_moments

KINDS = ("smoothed", "filtered", "predicted")
_STATES = 512  # drawn on each day that is filtered
_CHUNK_ELEMENTS = 4_000_000
_NO_MOMENTS = "The model's emission has no mean or variance, so it has no such path."
_ASK_FOR_LESS = "Name some days= or assets=, or use risk_model."

Moments = dict[str, Tensor]


class KeptPaths:
    """The whole paths that a fit kept. They are read a few days at a time, to bound the memory used."""

    @torch.no_grad()
    def __init__(self, run: Run) -> None:
        posterior, self._model = run.posterior, run.working_model()
        params = {name: value[:, posterior.path_draws].flatten(0, 1) for name, value in posterior.params.items()}
        self._params, self._paths = to_device(params, self._model.device), posterior.paths.flatten(0, 1)
        self._data, self._size = self._model.as_data(run.inputs.data).days(0, run.fitted_days), len(run.inputs.assets)
        self._carries = self._all_carries() if self._model.memory == "path" else None

    def volatilities(self) -> Iterator[Tensor]:
        """Yield the volatilities of successive days, `(paths, days, p)`."""
        for days in self._spans(self._size):
            yield state_moments(self._model, *self._at(days), matrices=False)["volatility"]

    def covariances(self, places: Places = slice(None)) -> Iterator[Covariance]:
        """Yield the covariances of some assets on successive days, with the batch `(paths, days)`."""
        first = self.covariance_on(0)
        whole = first.size * (first.loadings.shape[-1] if isinstance(first, FactorForm) else first.size)
        for days in self._spans(max(whole, first.select(places).size ** 2)):
            yield state_covariance(self._model, *self._at(days))[1].select(places)

    def covariance_on(self, row: int) -> Covariance:
        """Return the covariances of one day, with the batch `(paths,)`."""
        return state_covariance(self._model, *self._at(row))[1]

    def _spans(self, width: int) -> list[slice]:
        length = max(1, _CHUNK_ELEMENTS // (len(self._paths) * width))
        return [slice(start, start + length) for start in range(0, len(self._data), length)]

    def _at(self, days: int | slice) -> tuple[Params, Tensor, Context]:
        model, carry = self._model, None if self._carries is None else self._carries[:, days]
        params = model.broadcast(self._params, int(isinstance(days, slice)))
        return params, self._paths[:, days].to(model.like), self._data.at(days)[1].with_carry(carry)

    def _all_carries(self) -> Tensor:
        model, found, length = self._model, [], max(1, _CHUNK_ELEMENTS // self._paths[0].numel())
        for rows in (slice(start, start + length) for start in range(0, len(self._paths), length)):
            paths = self._paths[rows].to(model.like)
            carries = model.carries(select(self._params, rows), paths, self._data)[0]
            assert carries is not None
            found.append(carries.expand(*paths.shape[:2], -1))
        return torch.cat(found)


def daily_moments(run: Run, kind: str, *, matrices: bool) -> dict[str, Moments]:
    """Return posterior means by kind and by name: the kind asked for, and any other that was computed with it.

    Without `matrices`, only the volatility is sure to be among them.
    """
    _check_kind(kind)
    if matrices:
        require_memory(48 * len(run.inputs.y) * len(run.inputs.assets) ** 2, torch.device("cpu"), _ASK_FOR_LESS)
    try:
        if kind != "smoothed":
            return _online_moments(run, KINDS[1:], matrices)
        moments = run.posterior.moments
        if matrices and "covariance" not in moments:
            moments = _joined([_mean_moments(covariance) for covariance in KeptPaths(run).covariances()], torch.cat)
        elif "volatility" not in moments:
            moments = _joined([{"volatility": chunk.mean(0)} for chunk in KeptPaths(run).volatilities()], torch.cat)
    except NotImplementedError as error:
        raise ModelError(_NO_MOMENTS) from error
    if run.carried is None:
        return {kind: moments}
    added = _online_moments(run, ["filtered"], matrices, run.fitted_days)["filtered"]  # they have not been smoothed
    return {kind: {name: torch.cat([moments[name], value]) for name, value in added.items()}}


def chosen_matrices(run: Run, name: str, kind: str, rows: list[int], places: list[int]) -> Tensor:
    """Return the posterior mean "covariance" or "correlation" of some assets on some days, and form no other."""
    require_memory(24 * len(rows) * len(places) ** 2, torch.device("cpu"), _ASK_FOR_LESS)
    known = run.posterior.moments.get(name) if kind == "smoothed" else None  # the mean over all draws
    found = {} if known is None else {row: known[row][places][:, places] for row in rows if row < len(known)}
    for row, covariance in _covariances_on(run, kind, set(rows) - set(found)):
        some = covariance.select(places)
        found[row] = (some if name == "covariance" else some.correlation()).mean_dense().double().cpu()
    return torch.stack([found[row] for row in rows])


def risk_model(run: Run, day: Hashable | None, kind: str) -> RiskModel:
    """Return the posterior mean covariance of one day, by default the last, as the tables of its factor form."""
    rows = [len(run.inputs.y) - 1] if day is None else chosen_rows(run, day)
    if len(rows) > 1:
        raise SettingsError(f"A risk model is that of one day, and {day!r} stands for {len(rows)}.")
    forms = [on_cpu(form) for form in factor_forms([found for _, found in _covariances_on(run, kind, set(rows))])]
    return risk_tables(Mixture(forms).factor_form(forms), run.inputs.assets, returns_view(run.model)._factor_names)


def chosen_rows(run: Run, days: Any) -> list[int]:
    """Return the positions of `days`, which are whatever `returns.loc` takes, or None for all."""
    index = run.inputs.returns.index
    try:
        found = np.ravel(pd.Series(range(len(index)), index).loc[slice(None) if days is None else days]).tolist()
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError):
        found = []
    if not found:
        raise SettingsError(
            f"{days!r} is not among the fit's days, which run from {day_text(index[0])} to {day_text(index[-1])}."
        )
    return found


def mean_correlation(run: Run, places: list[int]) -> Tensor:
    """Return the posterior mean correlation matrix of some assets, averaged over the fitted days."""
    if "correlation" in run.posterior.moments:
        return run.posterior.moments["correlation"].mean(0)[places][:, places]
    total = torch.zeros(())
    for chunk in KeptPaths(run).covariances(places):
        total = total + chunk.correlation().mean_dense().sum(0).cpu()
    return total / run.fitted_days


def common_factors(run: Run, level: float = 0.9) -> pd.DataFrame:
    """Return the mean and central interval of each common factor: smoothed on fitted days, filtered on added ones."""
    common = common_series_of(run.model)
    if common is None:
        raise SettingsError(f"The model {run.record.name} has no common factors. The cmsv models have them.")
    days = [band(run.posterior.paths.flatten(0, 1)[..., common.columns].to(run.posterior.final_path.dtype), level)]
    for day in replay(run, run.fitted_days):
        days.append(band(day.filtered(_STATES).x[:, common.columns].unsqueeze(1).cpu(), level))
    parts = {part: torch.cat([found[part] for found in days]) for part in days[0]}
    names = common.names or [f"factor {number + 1}" for number in range(common.loadings.shape[-1])]
    return band_table(parts, run.inputs.returns.index, names)


def bands(
    run: Run, what: str, level: float, most: int | None = None, assets: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Return the mean and central interval of each day's volatility or correlation.

    They are smoothed on the fitted days, and filtered on those that updates added. Only the first `most` series are
    given, of the `assets` or their pairs; by default, of all.
    """
    if what not in ("volatility", "correlation"):
        raise SettingsError(unknown_name("path", what, ["volatility", "correlation"]))
    matrices = what == "correlation"
    chosen = chosen_assets(assets, run.inputs.assets)[: most and most + matrices]  # the first pairs share an asset
    places, labels = [run.inputs.assets.index(asset) for asset in chosen], pair_labels(chosen) if matrices else chosen

    def pairs(covariance: Covariance) -> Tensor:
        return vecl(covariance.correlation().dense())[..., :most]

    def of_states(states: States) -> Tensor:
        if matrices:
            return pairs(states.mean_and_covariance()[1].select(places))
        return states.moments(matrices=False)["volatility"][:, places]

    kept = KeptPaths(run)
    draws = map(pairs, kept.covariances(places)) if matrices else (chunk[..., places] for chunk in kept.volatilities())
    parts = _joined([band(chunk, level) for chunk in draws], torch.cat)
    if (known := run.posterior.moments.get(what)) is not None:  # the mean over all draws, and not only the kept ones
        parts["mean"] = vecl(known[:, places][..., places])[:, :most] if matrices else known[:, places]
    added = [band(of_states(day.filtered(_STATES))[:, None], level) for day in replay(run, run.fitted_days)]
    return band_table(_joined([parts, *added], torch.cat), run.inputs.returns.index, labels[:most])


def _check_kind(kind: str) -> None:
    if kind not in KINDS:
        raise SettingsError(unknown_name("kind", kind, KINDS))


@torch.no_grad()
def _covariances_on(run: Run, kind: str, rows: set[int]) -> Iterator[tuple[int, Covariance]]:
    """Yield each of some rows with the covariances of its draws. Days that updates added are never smoothed."""
    _check_kind(kind)
    smoothed = {row for row in rows if row < run.fitted_days and kind == "smoothed"}
    try:
        if smoothed:
            kept = KeptPaths(run)
            yield from ((row, kept.covariance_on(row)) for row in smoothed)
        if online := rows - smoothed:
            for day in islice(replay(run, min(online)), max(online) - min(online) + 1):
                if day.row in online:
                    yield day.row, _states_of(day, kind).mean_and_covariance()[1]
    except NotImplementedError as error:
        raise ModelError(_NO_MOMENTS) from error


@torch.no_grad()
def _online_moments(run: Run, kinds: Sequence[str], matrices: bool, first: int = 0) -> dict[str, Moments]:
    """Average each day's "filtered" or "predicted" moments, from the row `first` on, over the tracker's draws."""
    days: dict[str, list[Moments]] = {kind: [] for kind in kinds}
    for day in replay(run, first):
        for kind in kinds:
            states = _states_of(day, kind)
            if matrices:
                days[kind].append(_mean_moments(states.mean_and_covariance()[1]))
            else:
                days[kind].append({"volatility": states.moments(matrices=False)["volatility"].mean(0)})
    return {kind: _joined(rows, torch.stack) for kind, rows in days.items()}


def _states_of(day: Day, kind: str) -> States:
    return day.predicted(_STATES) if kind == "predicted" else day.filtered(_STATES)


def _mean_moments(covariance: Covariance) -> Moments:
    """Return the means over the draws, which are the first dimension of the batch."""
    matrices = {"covariance": covariance.mean_dense(), "correlation": covariance.correlation().mean_dense()}
    return matrices | {"volatility": covariance.variances().sqrt().mean(0)}


def _joined(parts: Sequence[Moments], join: Callable[[list[Tensor]], Tensor]) -> Moments:
    return {name: join([part[name].cpu().double() for part in parts]) for name in parts[0]}
