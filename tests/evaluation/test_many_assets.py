"""With many assets, covariances keep their factor form: no p by p matrix is formed unless it is asked for."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from typer.testing import CliRunner

import torchsv
from torchsv.cli import app
from torchsv.cli.forecast import _book_report
from torchsv.core.space import ParameterSpace
from torchsv.errors import ModelError, SettingsError
from torchsv.evaluation import backtest
from torchsv.evaluation.backtesting import forecasters
from torchsv.evaluation.tracking import scenarios
from torchsv.models import build
from torchsv.runs.inputs import prepare_inputs
from torchsv.runs.run import ModelRecord
from torchsv.runs.sampling.posterior import Posterior
from torchsv.runs.sampling.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning")
MANY = 103  # a prime, so that no other size is a multiple of it
DAYS, DRAWS = 12, 8


class Matrices(TorchDispatchMode):
    """Records the shape of each tensor that has an entry for every pair of the assets."""

    def __init__(self):
        super().__init__()
        self.shapes = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple | list) else [result]:
            shape = tensor.shape if isinstance(tensor, torch.Tensor) and tensor.numel() else torch.Size()
            if shape.numel() % MANY**2 == 0 or MANY * (MANY - 1) // 2 in shape:
                self.shapes.append(tuple(shape))
        return result


def made_fit(name, size=MANY):
    """A fit whose draws are scattered around the parameters and the path that made its data."""
    options = {"groups": [place % 3 for place in range(size)]} if "block" in name else {"factors": 2}
    if name == "cmsv-pc":
        options = {"components": np.vander(np.linspace(-1, 1, size), 2, increasing=True).tolist()}
    model = build(name, size, **options)
    path, y, params = model.simulate(DAYS, model.example_params(), seed=0)
    inputs = prepare_inputs(model, pd.DataFrame(y, pd.bdate_range("2024-01-01", periods=DAYS), model.assets))
    space, random = ParameterSpace(model), torch.Generator().manual_seed(0)
    free = space.unconstrain(params)
    drawn = space.constrain(free + 0.05 * torch.randn(1, DRAWS, len(free), generator=random))[0]
    paths = path + 0.3 * path.std(0) * torch.randn(1, DRAWS, *path.shape, generator=random)
    carry = model.carries(drawn, paths, model.as_data(inputs.data))[1]
    last = paths[:, :, -1], None if carry is None else carry[:, :, -1]
    posterior = Posterior(drawn, *last, {}, paths, list(range(DRAWS)), paths[:, -1], {})
    fit = torchsv.Fit(ModelRecord.of(model), inputs, Settings(1, 0, DRAWS), posterior, model)
    fit.summary()
    return fit


@pytest.fixture(scope="module", params=["cmsv-gft-block", "cmsv-pc", "fmsv"])
def fit(request):
    return made_fit(request.param)


def matrix_of(model):
    return model.loadings @ model.factor_covariance @ model.loadings.T + np.diag(model.specific_variances)


def test_no_matrix_is_formed_until_it_is_asked_for(fit):
    with Matrices() as formed:
        for given in (None, {"y2": -1.0}):
            forecast = fit.forecast(2, paths=510, given=given)
            book = forecast.book(np.ones(MANY), units="log-percent")
            book.risk(), book.contributions(), forecast.table(pairs=False)
            forecast.risk_model(1), forecast.risk_model(cumulative=True), forecast.covariance_matrix(assets="y1,y9")
        fit.risk_model(), fit.volatility(), fit.correlation(assets="y1,y2"), fit.bands("correlation", assets="y1,y2")
    assert formed.shapes == []
    with Matrices() as formed:
        forecast.covariance_matrix(), fit.covariance(days="2024-01-03")
    assert {np.prod(shape) for shape in formed.shapes} == {MANY**2}


@pytest.mark.parametrize("name", ["msvlt-gft-block", "fmsv", "factor-msv-gft"])
@pytest.mark.parametrize("given", [None, {"y2": -1.0}])
def test_a_forecast_from_forms_is_that_from_matrices(name, given, monkeypatch):
    fit = made_fit(name, 5)
    from_forms = fit.forecast(3, paths=200, given=given)
    last = from_forms.covariance_matrix(cumulative=True, assets=["y4", "y1"])
    pd.testing.assert_frame_equal(last, from_forms.cumulative_covariance.loc[3].loc[["y4", "y1"], ["y4", "y1"]])
    correlation = fit.correlation(days=slice("2024-01-03", "2024-01-04"), assets="y3,y1")
    monkeypatch.setattr(type(fit.model), "_factor_moments", lambda *_: None)
    from_matrices = fit.forecast(3, paths=200, given=given)
    pd.testing.assert_frame_equal(from_forms.table(), from_matrices.table(), atol=1e-7)
    pd.testing.assert_frame_equal(correlation, fit.correlation().loc[correlation.index, ["y3", "y1"]])
    for ask in (fit.risk_model, from_matrices.risk_model):
        with pytest.raises(ModelError, match="no factor form"):
            ask()


def test_a_risk_model_has_the_exact_variances_and_nearly_the_correlations(fit):
    forecast, stressed = fit.forecast(3, paths=400), fit.forecast(2, paths=400, given={"y2": -1.0})
    for model, exact in [
        (forecast.risk_model(1), forecast.covariance_matrix(1)),
        (forecast.risk_model(cumulative=True), forecast.covariance_matrix(cumulative=True)),
        (stressed.risk_model(2), stressed.covariance_matrix(2)),
        (fit.risk_model("2024-01-05"), fit.covariance(days="2024-01-05").droplevel(0)),
    ]:
        found, exact, sd = matrix_of(model).to_numpy(), exact.to_numpy(), np.sqrt(np.diag(exact))
        np.testing.assert_allclose(np.diag(found), sd**2)
        assert np.abs((found - exact) / np.outer(sd, sd)).mean() < 0.01
        assert np.linalg.eigvalsh(found).min() > 0
    assert matrix_of(stressed.risk_model(1))["y2"].abs().max() < 1e-12  # a return that is given has no risk


def test_paths_in_groups_have_the_forecasts_covariance(monkeypatch):
    monkeypatch.setattr(scenarios, "_COPIED_ELEMENTS", 0)
    forecast = made_fit("fmsv").forecast(2, paths=3100)
    weights = np.linspace(0, 1, MANY)
    squares = ((forecast.returns.sum(1).numpy() - forecast.cumulative_mean.loc[2].to_numpy()) @ weights) ** 2
    exact = weights @ forecast.covariance_matrix(cumulative=True).to_numpy() @ weights
    assert squares.mean() == pytest.approx(exact, abs=4 * squares.std() / len(squares) ** 0.5)
    assert len(forecast.returns[:, 1, 0].unique()) == 3100


def test_draws_in_pieces_keep_their_own_parameters(fit, monkeypatch):
    monkeypatch.setattr(scenarios, "_COPIED_ELEMENTS", 0)
    monkeypatch.setattr(scenarios, "AT_ONCE", 7)
    model, (y, context) = fit.model, fit.model.as_data(fit.inputs.data).at(DAYS - 1)
    states = scenarios.Scenarios.of(model, fit.posterior, 20).next_states(model, context)
    params = {name: value[0, torch.arange(20) % DRAWS] for name, value in fit.posterior.params.items()}
    whole = model.carry(model.broadcast(params, 0), states.x, y, states.context)
    torch.testing.assert_close(states.followed_by(y).carry, whole)


def test_days_that_a_fit_lacks_are_refused(fit):
    for days in ("2023-05-05", "soon", [], 3.5):
        with pytest.raises(SettingsError, match="not among the fit's days"):
            fit.covariance(days=days)
    with pytest.raises(SettingsError, match="stands for 12"):
        fit.risk_model("2024-01")


@pytest.mark.slow
def test_the_command_writes_the_risk_model_and_no_pairs(tmp_path):
    fit, folder = made_fit("factor-msv-gft"), tmp_path / "risk"
    fit.save(tmp_path / "run")
    command = ["forecast", str(tmp_path / "run"), "--horizon", "2", "--paths", "200", "--save-risk-model", str(folder)]
    with Matrices() as formed:
        shown, table = (CliRunner().invoke(app, command + flags).stdout for flags in ([], ["--csv"]))
        fit.to_csv(tmp_path / "tables")
    assert formed.shapes == []
    assert "y10 " in shown and "y11 " not in shown
    assert "y103," in table and "covariance" not in table
    for name, expected in fit.forecast(2, paths=200).risk_model(cumulative=True)._asdict().items():
        found = pd.read_csv(folder / f"{name}.csv", index_col=0)
        pd.testing.assert_frame_equal(found, pd.DataFrame(expected), check_names=False)
    assert (
        '\ncovariance,1,"y1,y103",' in CliRunner().invoke(app, [*command, "--horizon", "1", "--csv", "--pairs"]).stdout
    )


def test_a_terminal_shows_the_largest_parts_of_a_books_risk(fit):
    forecast, amounts = fit.forecast(paths=400), np.where(np.arange(MANY) == 77, -1e6, 1.0)
    book = forecast.book(amounts, units="log-percent")
    heading, parts = [*_book_report(forecast, book, (0.99,), csv=False, pairs=False).items()][-1]
    assert "the 10 largest of 103" in heading
    assert (len(parts), parts.index[0]) == (10, "y78")


@pytest.mark.slow
def test_the_report_and_its_checks_form_no_matrix(tmp_path, monkeypatch):
    monkeypatch.setattr("torchsv.report.plots._PRIOR_DRAWS", 1000)  # the usual number happens to be a multiple of MANY
    fit = made_fit("cmsv-pc")
    with Matrices() as formed:
        page = fit.report(tmp_path / "report.html", horizon=2).read_text()
    assert formed.shapes == []
    assert "the first 100 of 103" in page and "Posterior predictive checks" in page and "Not shown" not in page


@pytest.mark.slow
def test_a_backtest_keeps_the_form(monkeypatch):
    monkeypatch.setattr(forecasters, "SCENARIOS", 600)
    model = build("factor-msv-gft", MANY)
    returns = 0.05 + model.simulate(53, model.example_params(), seed=0).observations
    short = {"chains": 1, "warmup": 0, "draws": 4, "threads": 1, "max_weight": 0.02}
    start, formed = forecasters.Tracker.start, Matrices()
    monkeypatch.setattr(forecasters.Tracker, "start", lambda *a: formed.shapes.clear() or start(*a))
    with formed:  # the fit's first guess does form the sample's covariance
        result = backtest({"factors": model.fix(model.example_params())}, returns, first=50, **short)
        result.portfolios(), result.losses("multivariate_qlike"), result.losses("mae"), result.daily_forecasts()
    assert formed.shapes == []
    forecast = result.forecasts["factors"]
    assert "covariance" not in forecast and forecast["covariance"].shape == (3, MANY, MANY)
