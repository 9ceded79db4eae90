"""What `fit` and `load` return."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchsv.api.inference_data import to_arviz
from torchsv.api.warning import warn
from torchsv.errors import SettingsError, unknown_name
from torchsv.evaluation import paths
from torchsv.evaluation.adequacy.one_step import OneStep, one_step
from torchsv.evaluation.forecasting.forecast import Forecast, forecast
from torchsv.evaluation.forecasting.updating import carry_forward
from torchsv.evaluation.risk_model import RiskModel
from torchsv.evaluation.states import state_bands
from torchsv.evaluation.tables import chosen_assets, matrix_table, vector_table
from torchsv.report import text
from torchsv.runs.folder import directory
from torchsv.runs.folder.replacement import Version
from torchsv.runs.outputs import NOTHING, begins_with, make_folder, write_tables
from torchsv.runs.run import Run
from torchsv.runs.sampling.moments import MANY_ASSETS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchsv.evaluation.adequacy.verdict import Adequacy


class Fit(Run):
    """A posterior, with the data and settings that it came from, as `fit`, `resume` and `load` return it.

    `volatility`, `correlation` and `covariance` are posterior means for each day's returns, and are not annualised.
    Their `kind` is "smoothed", which uses all days and so looks ahead; "filtered", which uses the days up to each; or
    "predicted", which uses the days before it.
    """

    _is_update = False  # whether `update` made this object

    def draws(self) -> pd.DataFrame:
        """Return a table with one row for each chain and draw, and one column for each parameter that is not fixed."""
        shape = range(self.posterior.chains), range(self.posterior.draws)
        columns = {
            name: value.flatten().numpy() for name, value in self.record.columns(self.posterior.params, 2).items()
        }
        return pd.DataFrame(columns, index=pd.MultiIndex.from_product(shape, names=["chain", "draw"]))

    def volatility(self, kind: str = "smoothed") -> pd.DataFrame:
        """Return the standard deviations of the returns, by day and asset."""
        return vector_table(self._moment("volatility", kind), self.inputs.returns.index, self.inputs.assets)

    def correlation(
        self, kind: str = "smoothed", *, days: Any = None, assets: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Return one correlation matrix a day. Rows are (day, asset), as in pandas, so `.loc[day]` is a matrix.

        Only the matrices of `assets` on `days` are formed. `days` is whatever `.loc` takes: a date, a list or a slice.
        """
        return self._matrices("correlation", kind, days, assets)

    def covariance(
        self, kind: str = "smoothed", *, days: Any = None, assets: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Return one covariance matrix a day, chosen and laid out as in `correlation`."""
        return self._matrices("covariance", kind, days, assets)

    def risk_model(self, day: Any = None, *, kind: str = "smoothed") -> RiskModel:
        """Return one day's covariance as loadings, a factor covariance and specific variances.

        `day` is by default the last. The model must have factors or blocks.
        """
        return paths.risk_model(self, day, kind)

    def bands(
        self, what: str = "volatility", level: float = 0.9, *, assets: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Return each day's "volatility" or "correlation", with its central credible interval.

        The fitted days are smoothed, and those that updates added are filtered. The columns are
        (mean|lower|upper, series), for all the assets or their pairs, or for those of `assets`.
        """
        return paths.bands(self, what, level, assets=assets)

    def states(self, level: float = 0.9) -> pd.DataFrame:
        """Return the latent state at each fitted time step, given all of them, with its central credible interval.

        The columns are (mean|lower|upper, coordinate). They rest on the 64 to 256 whole paths that a fit keeps.
        """
        return state_bands(self, level)

    def common_factors(self, level: float = 0.9) -> pd.DataFrame:
        """Return the common factors of each day, laid out as in `bands`, for a model that has some.

        The factor "volatility" is added to every log variance, and "correlation", over the number of assets, to every
        entry of the correlation matrix's logarithm. Both have the mean zero.
        """
        return paths.common_factors(self, level)

    def residuals(self, kind: str = "standardised") -> pd.DataFrame:
        """Return each day's returns, by asset, measured against the forecast from the days before it.

        `kind` is "standardised", the return less the forecast's mean over its standard deviation; "pit", the
        forecast's probability of a lower return, which a true model makes uniform; or "normal", that probability's
        standard normal quantile. The parameters come from the whole fit, so only added days are out of sample.
        """
        if kind not in (kinds := ("standardised", "pit", "normal")):
            raise SettingsError(unknown_name("kind of residual", kind, kinds))
        return getattr(self._one_step, kind)[self.inputs.assets].copy()

    def check(self, days: int | None = 1000) -> Adequacy:
        """Test whether the model describes its last `days` days, or with None all of them, and say where it fails."""
        from torchsv.evaluation.adequacy.verdict import check

        return check(self, days)

    def forecast(
        self,
        horizon: int = 1,
        *,
        paths: int = 10_000,
        covariates: Any = None,
        seed: int = 0,
        given: Mapping[str, float] | None = None,
        device: str | torch.device | None = None,
    ) -> Forecast:
        """Simulate the next days, with the uncertainty of the parameters. `covariates` are those days' rows.

        `given` makes a stress test: the forecast is conditional on the first day's returns of some assets, in the
        data's units. Every warning of the fit is issued again, and is kept in the forecast's `warnings`.
        The paths are simulated on `device`; by default where the fit ran.
        """
        unconverged = self.warnings  # before the paths take their memory
        result = forecast(self._on(device), horizon, paths, covariates, seed, given)
        warn(result.warnings, unconverged)
        return result

    def update(
        self,
        returns: Any,
        *,
        realized: Any = None,
        index: Any = None,
        covariates: Any = None,
        seed: int = 0,
        out: str | Path | None = None,
        overwrite: bool = False,
        accept: str | Sequence[str] = (),
        refresh: bool = True,
        device: str | torch.device | None = None,
    ) -> Fit:
        """Return this fit carried over new days by filtering, without a refit.

        The data must continue the fit's: days that it has seen must be unchanged, and none may be skipped. Giving
        the same days again changes nothing. Every warning of the fit is kept, and issued again.

        Args:
            returns: A table of days, or one row of one, or what `data.read_returns` gives.
            device: Where the new days are filtered. By default it is where the fit ran.
            out: A folder for the updated run, which with `overwrite` may be this run's own.
            accept: Refusals to lift, for data that are right as they stand: "gap" for a long closure, "scale" for
                a true move of a suspect size, "repeat" for undated rows that equal earlier ones by chance.
            refresh: Whether to replace the draws by a short run of MCMC when they thin out, which on that day takes
                about a tenth of the fit's time. Without it there is a warning instead.
        """
        series = {"realized": realized, "index": index, "covariates": covariates}
        inputs, carried = carry_forward(self._on(device), returns, series, seed, accept, refresh)
        updated = Fit(self.record, inputs, self.settings, self.posterior, self.model, carried)
        updated._versions, updated._is_update, updated._device = self._versions, True, self._device
        updated._summary = self._summary  # the draws are the same, and their diagnostics cost more than the day
        warn(updated.all_warnings, updated.warnings)
        if out is not None:
            updated._store(Path(out), overwrite=overwrite, unless_stored=True)
        return updated

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        """Store the fit, for `torchsv.load`. Only a fit that ran with `out` has the checkpoint to be extended."""
        self._store(Path(out), overwrite=overwrite)

    def plot(
        self, what: str = "volatility", *, assets: str | Sequence[str] | None = None, forecast: Forecast | None = None
    ) -> Figure:
        """Draw a figure of all the assets, or of those named.

        `what` is "volatility", "correlation", "heatmap" or the common "factors"; "forecast", a fan chart of `forecast`
        or else of the next 20 days; "residuals" or "pit"; or the draws' "traces", "autocorrelation" or "priors".
        """
        from torchsv.report import plots

        if what == "forecast" and forecast is None:
            forecast = self.forecast(plots.HORIZON, paths=plots.PATHS)
        return plots.plot(self, what, assets, forecast, self._one_step if what in ("residuals", "pit") else None)

    def report(self, out: str | Path, *, assets: str | Sequence[str] | None = None, horizon: int = 20) -> Path:
        """Write one self-contained HTML page. Its figures are of `assets`, and its fan chart of `horizon` days."""
        from torchsv.report.fit_page import fit_page

        return fit_page(self, Path(out), assets, horizon)

    def to_csv(self, folder: str | Path) -> None:
        """Write summary.csv, draws.csv, volatility.csv and, for 2 to 100 assets, correlation.csv.

        They replace an earlier export, and no other file.
        """
        place, draws = make_folder(folder), r"chain,draw\b"
        # Paths look like any table of days, so they count as an earlier export only beside its draws.
        exported = begins_with(place / "draws.csv", draws)
        tables = {
            "draws": (self.draws(), draws),
            "summary": (self.summary(), "parameter,mean,sd,q2.5,q97.5,mcse,"),
            "volatility": (self.volatility(), "" if exported else NOTHING),
        }
        if 1 < len(self.inputs.assets) <= MANY_ASSETS:
            tables["correlation"] = self.correlation(), ".*,asset," if exported else NOTHING
        if self.path is not None and place.resolve() == self.path.resolve():
            del tables["summary"]  # the run has it already
        write_tables({place / f"{name}.csv": table for name, table in tables.items()})

    def to_arviz(self, *, states: bool = False) -> Any:
        """Return the draws and the sampler's statistics as ArviZ's `InferenceData` (or `DataTree`, from ArviZ 1).

        With `states`, it holds only the draws whose paths were kept, and those paths as the variable "state".
        """
        return to_arviz(self, states=states)

    def __repr__(self) -> str:
        return text.fit_text(self)

    def _repr_html_(self) -> str:
        return text.fit_html(self)

    def _store(self, folder: Path, **how: bool) -> None:
        """Write the run. An update replaces only the version that it continues, or another job's day would be lost."""
        expected = self._versions.get(folder.resolve()) if self._is_update else None
        self._versions[folder.resolve()] = directory.save_run(folder, self, expected=expected, **how)
        self.path = folder

    @cached_property
    def _versions(self) -> dict[Path, Version]:
        """What each folder held when this fit, or one related to it by updates, last read or wrote it."""
        return {}

    def _matrices(self, name: str, kind: str, days: Any, assets: str | Sequence[str] | None) -> pd.DataFrame:
        index, known = self.inputs.returns.index, self.inputs.assets
        if days is None and assets is None:
            return matrix_table(self._moment(name, kind), index, known)
        rows, chosen = paths.chosen_rows(self, days), chosen_assets(assets, known)
        places = [known.index(asset) for asset in chosen]
        return matrix_table(paths.chosen_matrices(self, name, kind, rows, places), index[rows], chosen)

    def _moment(self, name: str, kind: str) -> Tensor:
        if name not in self._paths.setdefault(kind, {}):
            for found, moments in paths.daily_moments(self, kind, matrices=name != "volatility").items():
                self._paths[found] = moments | self._paths.get(found, {})
        return self._paths[kind][name]

    @cached_property
    def _one_step(self) -> OneStep:
        return one_step(self)

    @cached_property
    def _paths(self) -> dict[str, dict[str, Tensor]]:
        return {}
