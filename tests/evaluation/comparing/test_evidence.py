import pytest
import torch

import torchsv
from tests.cases import simulated
from tests.linear import bias_z, small_posterior
from torchsv.core.space import ParameterSpace
from torchsv.errors import DataError
from torchsv.evaluation import compare, evidence, study_particles
from torchsv.evaluation.comparing.density import FittedDensity
from torchsv.models import build

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")


@pytest.fixture(scope="module")
def linear():
    model, y, log_evidence, _, mean_deviance = small_posterior()
    return torchsv.fit(model, y, chains=16, warmup=100, draws=250), log_evidence, mean_deviance


def test_evidence_and_dic_match_the_closed_form(linear):
    fit, log_evidence, mean_deviance = linear
    found = evidence(fit, draws=1024)
    assert abs(found.importance - log_evidence) < 4 * found.importance_se < 0.1
    assert abs(found.chib - log_evidence) < 4 * found.chib_se < 0.3
    assert abs(found.dic - found.effective_parameters - mean_deviance) < 4 * found.dic_se < 1.5
    assert 1 < found.effective_parameters < 2.2


def test_an_importance_density_without_its_jacobian_is_caught(linear, monkeypatch):
    right = FittedDensity.log_prob
    monkeypatch.setattr(FittedDensity, "log_prob", lambda self, *a: right(self, *a) + self._scale.log().sum())
    found = evidence(linear[0])
    assert abs(found.importance - linear[1]) > 4 * found.importance_se


def test_runs_on_other_data_are_refused():
    returns, series = simulated("rmsv-cc", 40, 2)
    settings = {"chains": 1, "warmup": 0, "draws": 4}
    plain = torchsv.fit("msv-cc", returns, **settings)
    for name, table, further, reason in [
        ("msv-cc", returns[1:], {}, "different days"),
        ("msv-cc", 2 * returns, {}, "returns differ"),
        ("sv", returns[["y1"]], {}, "the series"),
        ("rmsv-cc", returns, series, "realized measures"),
    ]:
        with pytest.raises(DataError, match=reason):
            compare([plain, torchsv.fit(name, table, **further, **settings)])


def test_a_particle_study_shows_what_particles_buy(linear):
    study = study_particles(linear[0], [4, 400], repeats=64)
    table = study.table.set_index(["proposal", "particles"])
    assert table["sd"]["bootstrap", 400] < table["sd"]["bootstrap", 4] / 5
    assert table["update_rate"]["bootstrap", 400] > table["update_rate"]["bootstrap", 4]
    assert table["inefficiency"]["bootstrap", 400] < table["inefficiency"]["bootstrap", 4]
    assert table["megabytes"]["bootstrap", 400] > table["megabytes"]["bootstrap", 4]
    assert (study.proposal, study.particles) == ("twisted", 4)


def test_the_fitted_density_is_normalised():
    torch.manual_seed(0)
    model = build("sv")
    space = ParameterSpace(model)
    density = FittedDensity(space.unconstrain(model.sample_prior((2000,))), space.labels, 2000)
    points = density.sample(20_000, 5.0)
    assert bias_z(space.constrain(points)[1] - density.log_prob(points, 5.0), 0.0) < 4


def test_a_fit_with_too_few_draws_is_told_how_many_it_needs():
    fit = torchsv.fit("sv", torchsv.data.example_returns().table["SP500"].tail(30), chains=1, warmup=2, draws=4)
    with pytest.raises(torchsv.errors.SettingsError, match="needs 140 posterior draws, and this fit has 4"):
        evidence(fit)
