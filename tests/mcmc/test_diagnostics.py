import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsv.errors import SettingsError
from torchsv.mcmc.diagnostics import ess_bulk, geweke, inefficiency, mcse, r_hat

STATISTICS = [ess_bulk, r_hat, mcse, inefficiency, geweke]


def autoregressive(phi, chains, length, seed=0):
    phi = np.asarray(phi, dtype=float)
    x = np.random.default_rng(seed).normal(size=(chains, length, *phi.shape))
    x[:, 0] /= np.sqrt(1 - phi**2)
    for t in range(1, length):
        x[:, t] += phi * x[:, t - 1]
    return x


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 101), (3, 9), (2, 4)])
def test_agrees_with_arviz(chains, length):
    import arviz

    x = autoregressive([-0.7, 0, 0.5, 0.95, 0.999, 0.3, 0.3, 0.3], chains, length)
    x[..., 5] = x[..., 5].round()  # ties
    x[0, :, 6] += 2  # a chain apart
    x[0, :, 7] *= 5  # a chain too wide
    for ours, theirs in [(ess_bulk, arviz.ess), (r_hat, arviz.rhat), (mcse, arviz.mcse)]:
        expected = [np.asarray(theirs(x[..., i])).item() for i in range(x.shape[-1])]
        np.testing.assert_allclose(ours(x), expected, rtol=1e-8)


def test_inefficiency_is_the_papers_formula():
    x = autoregressive(0.8, 1, 300)[0]
    centred, width = x - x.mean(), 40
    parzen = [1 - 6 * u**2 + 6 * u**3 if u <= 0.5 else 2 * (1 - u) ** 3 for u in np.arange(width + 1) / width]
    total = sum(parzen[i] * (centred[i:] @ centred[:-i]) / (centred @ centred) for i in range(1, width + 1))
    assert inefficiency(x[None], bandwidth=width) == pytest.approx(1 + 2 * width / (width - 1) * total)


def test_inefficiency_of_an_autoregression():
    phi = np.array([0.0, 0.5, 0.8])
    error = np.sqrt(2 * 0.539 * 200 / (64 * 10_000))  # the relative sd of a Parzen estimate
    found = inefficiency(autoregressive(phi, 64, 10_000), bandwidth=200)
    np.testing.assert_allclose(found, (1 + phi) / (1 - phi), rtol=4 * error)


def test_geweke_is_standard_normal_and_sees_a_transient():
    x = autoregressive(np.full(400, 0.5), 2, 1000)
    z = geweke(x)
    assert abs(z.mean()) < 4 / np.sqrt(400)
    assert abs(z.std() - 1) < 4 / np.sqrt(2 * 400)
    x[:, :100] += 1.5
    assert (geweke(x) > 1.96).all()


def test_one_chain_is_judged_by_its_halves():
    x = autoregressive(0.0, 1, 1000)
    assert r_hat(x) < 1.01 < r_hat(x + np.linspace(0, 2, 1000))


@pytest.mark.parametrize("statistic", STATISTICS)
def test_quantities_without_a_statistic_leave_the_others_alone(statistic):
    x = autoregressive(np.zeros(3), 2, 100)
    x[..., 0], x[0, 3, 1] = 1.0, np.nan
    found = statistic(torch.tensor(x))
    assert np.isnan(found[:2]).all()
    assert found[2] == pytest.approx(statistic(x[..., 2]))
    assert np.isnan(statistic(x[:, :3])).all()
    assert statistic(x[..., :0]).shape == (0,)
    with pytest.raises(SettingsError, match="chains, draws"):
        statistic(x[0, :, 0])


@given(seed=st.integers(0, 1000), power=st.integers(-30, 30))
def test_statistics_do_not_depend_on_units(seed, power):
    x = autoregressive(np.full((2, 1), 0.5), 2, 50, seed)
    for statistic in (ess_bulk, r_hat, inefficiency, geweke):
        np.testing.assert_allclose(statistic(x * 2.0**power), statistic(x), rtol=1e-9)
