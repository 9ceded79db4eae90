"""Each chart of a `dcc` model has exactly the model's posterior."""

import pytest
import torch
from torch.autograd.functional import jacobian

from tests.cases import day_by_day, gaps, tame
from torchsv.core.data import Data
from torchsv.core.gradients import value_and_gradient
from torchsv.core.space import ParameterSpace
from torchsv.models import SV, build, parts
from torchsv.models.dcc import innovations


def case(name, assets, *, missing=False):
    model = build(name, assets).set_priors({key: tame("msv-dcc").declared[key].spec for key in ("phi_q", "k")})
    drawn = model.simulate(1, seed=1).params
    values = model.example_params() | {key: drawn[key] for key in ("phi_q", "k", "Lambda")}
    path, y, params = model.simulate(5, values, seed=2)
    data = Data(y.masked_fill(gaps(model, 5), torch.nan) if missing else y)
    return model, model.gaussian_chart(data), params, path, data


@pytest.mark.parametrize(
    ("name", "assets", "missing"), [("msv-dcc", 2, False), ("msvl-dcc", 4, False), ("msvxt-dcc", 3, True)]
)
def test_the_density_is_the_models_times_the_jacobian(name, assets, missing):
    model, chart, params, path, data = case(name, assets, missing=missing)
    x = chart.from_model(params, path, data)
    torch.testing.assert_close(chart.to_model(params, x, data), path)
    derivative = jacobian(lambda x: chart.to_model(params, x, data), x).view(x.numel(), -1)
    expected = model.log_density(params, path, data) + derivative.slogdet()[1]
    torch.testing.assert_close(chart.log_density(params, x, data), expected)


@pytest.mark.parametrize(
    ("name", "assets", "missing"),
    [("msv-dcc", 2, False), ("msvl-dcc", 4, False), ("msvt-dcc", 3, True), ("msvxt-dcc", 3, True)],
)
def test_so_it_is_in_the_innovations(name, assets, missing):
    model, logarithms, params, path, data = case(name, assets, missing=missing)
    chart = logarithms.for_hmc()
    assert chart is not logarithms
    x = chart.from_model(params, path, data)
    torch.testing.assert_close(chart.to_model(params, x, data), path)
    derivative = jacobian(lambda path: chart.from_model(params, path, data), path).view(x.numel(), -1)
    expected = model.log_density(params, path, data) - derivative.slogdet()[1]
    torch.testing.assert_close(chart.log_density(params, x, data), expected)
    torch.testing.assert_close(day_by_day(logarithms.for_filters(), params, x, data), expected)


def test_the_two_charts_agree_to_first_order():
    """The sites rest on that: they take a day's returns to tell of that day's x."""
    model = build("msv-dcc", 3)
    params = model.as_params(model.example_params() | {"k": 450.0, "phi_q": 0.8})
    path, y, _ = model.simulate(3000, params, seed=0)
    chart = model.gaussian_chart(Data(y))
    pairs = [each.from_model(params, path, Data(y))[100:, 3:6] for each in (chart, chart.for_hmc())]
    assert ((pairs[0] - pairs[1]).std(0) < pairs[0].std(0) / 4).all()


def test_a_filter_steps_through_a_mean_with_a_memory_of_its_own():
    model = SV(2, mean=[parts.MovingAverage()], correlation=parts.DCC())
    path, y, params = model.simulate(5, model.example_params(), seed=2)
    chart, data = model.gaussian_chart(Data(y)).for_filters(), Data(y)
    x = chart.from_model(params, path, data)
    torch.testing.assert_close(day_by_day(chart, params, x, data), chart.log_density(params, x, data))


def test_without_the_kernel_the_density_and_its_gradient_are_the_same(monkeypatch):
    _, logarithms, params, path, data = case("msvl-dcc", 3)
    chart = logarithms.for_filters()
    x = chart.from_model(params, path, data)
    expected = value_and_gradient(lambda x: chart.log_density(params, x, data), x)
    monkeypatch.setattr(innovations, "numba_eligible", lambda tensor: False)
    torch.testing.assert_close(value_and_gradient(lambda x: chart.log_density(params, x, data), x), expected)


def test_it_simulates_the_models_own_paths():
    model, logarithms, params, _, data = case("msvl-dcc", 3)
    chart = logarithms.for_filters()
    own, charted = (
        each.simulate(5, params, batch_shape=(4000,), seed=i).states for i, each in enumerate((model, chart))
    )
    gap = torch.cat([chart.from_model(params, own, data) ** n - charted**n for n in (1, 2)], -1)
    assert (gap.mean(0) / gap.std(0) * len(gap) ** 0.5).abs().max() < 4.5


@pytest.mark.parametrize(("name", "innovated"), [("msvl-dcc", False), ("msvl-dcc", True), ("msv-dcc", True)])
def test_the_gradient_is_that_of_finite_differences(name, innovated):
    _, chart, params, path, data = case(name, 3)
    chart = chart.for_hmc() if innovated else chart
    space = ParameterSpace(chart)

    def log_target(theta, x):
        values, log_prior = space.constrain(theta)
        return log_prior + chart.log_density(values, x, data)

    inputs = space.unconstrain(params).requires_grad_(), chart.from_model(params, path, data).requires_grad_()
    assert torch.autograd.gradcheck(log_target, inputs, fast_mode=True)


def test_the_parameters_keep_their_prior():
    model, chart, params, _, _ = case("msv-dcc", 3)
    plain, stretched = ParameterSpace(model), ParameterSpace(chart)
    theta = stretched.unconstrain(params)
    values, log_prior = stretched.constrain(theta)
    torch.testing.assert_close(values, params)
    derivative = jacobian(lambda theta: plain.unconstrain(stretched.constrain(theta)[0]), theta)
    assert (derivative - torch.eye(len(theta))).abs().max() > 0.1
    torch.testing.assert_close(log_prior, plain.constrain(plain.unconstrain(params))[1] + derivative.slogdet()[1])


def test_a_changed_model_has_no_chart():
    class Shrunk(parts.DCC):
        def correlation_root(self, coordinates):
            return 0.9 * super().correlation_root(coordinates)

    class Own(SV):
        pass

    data = Data(torch.ones(5, 2).double())
    for model in (SV(2, correlation=Shrunk()), Own(2, correlation=parts.DCC()), build("msv-gft", 2)):
        assert model.gaussian_chart(data) is None
