import pyro.distributions
import pytest
import torch
from torch.distributions import Normal, biject_to

from tests.cases import tame
from torchsv import StateSpaceModel
from torchsv.core.matrices import Contraction, InverseWishart, unvech, vech
from torchsv.core.priors import make_prior, prior
from torchsv.core.space import ParameterSpace
from torchsv.core.tied_diagonal import TiedDiagonal
from torchsv.errors import ModelError, SettingsError
from torchsv.models import build
from torchsv.models.distributions import VechWishart
from torchsv.smc import particle_filter

PRIORS = [
    prior("normal", mean=1.0, variance=2.0),
    prior("truncated-normal", mean=0.5, variance=2.0, low=-1.0, high=2.0),
    prior("log-normal", mean=-1.0, variance=0.5),
    prior("gamma", shape=3.0, rate=2.0),
    prior("inverse-gamma", shape=3.0, scale=2.0),
    prior("beta", a=4.0, b=2.0, low=-1.0, high=3.0),
    prior("uniform", low=3.0, high=40.0),
    pyro.distributions.HalfNormal(2.0),
]
SCALE = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64)


@pytest.mark.parametrize("law", PRIORS, ids=str)
def test_the_unconstrained_prior_is_the_prior_with_its_jacobian(law):
    model = StateSpaceModel().double()
    model.declare("a", law)
    space, theta = (ParameterSpace(model), torch.linspace(-20, 20, 4001, dtype=torch.float64)[:, None].requires_grad_())
    params, log_density = space.constrain(theta)
    (slope,) = torch.autograd.grad(params["a"].sum(), theta)
    middle = slice(1500, 2500)
    torch.testing.assert_close(log_density[middle], (model.log_prior(params) + slope[:, 0].log())[middle])
    torch.testing.assert_close(space.unconstrain(params)[middle], theta[middle])
    assert float(log_density.detach().exp().sum()) * 0.01 == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        InverseWishart(torch.tensor(7.0).double(), SCALE),
        Contraction(torch.tensor(4.0).double(), 2),
        TiedDiagonal(torch.tensor(9.0).double(), 3, torch.tensor(0.1).double(), torch.tensor(0.2).double()),
    ],
)
def test_matrix_priors_are_normalised_and_match_their_draws(law):
    torch.manual_seed(0)
    transform = biject_to(law.support)
    free = transform.inv(law.sample((100_000,)))
    wide = torch.distributions.StudentT(4.0, free.mean(0), free.std(0))
    z = wide.sample((100_000,))
    value = transform(z)
    weights = (
        (law.log_prob(value) + transform.log_abs_det_jacobian(z, value) - wide.log_prob(z).flatten(1).sum(1))
        .exp()
        .nan_to_num()
    )
    assert abs(weights.mean() - 1) < 4 * weights.std() / 100_000**0.5
    terms = weights[:, None] * z.flatten(1).tanh().square() - free.flatten(1).tanh().square()
    assert (terms.mean(0).abs() < 4 * terms.std(0) / 100_000**0.5).all()


@pytest.mark.filterwarnings("error")
def test_wishart_draws_have_the_right_moments_and_density():
    torch.manual_seed(0)
    law = VechWishart(torch.tensor([3.5], dtype=torch.float64), SCALE.inverse())
    draws = law.sample((50_000,))
    assert ((draws.mean(0) - 3.5 * vech(SCALE)).abs() < 4 * draws.std(0) / 50_000**0.5).all()
    torch.testing.assert_close(
        law.log_prob(draws[:5]),
        torch.distributions.Wishart(torch.tensor(3.5).double(), SCALE).log_prob(unvech(draws[:5])),
    )


def test_priors_and_fixed_values_follow_the_module():
    model = build("svl").set_priors("dk").fix({"mu": 0.25})
    other = build("svl").set_priors("dk").set_priors({"mu_h": prior("normal", mean=5.0, variance=1.0)})
    other.load_state_dict(model.state_dict())
    assert other.declared["mu_h"].prior.loc == 1
    assert other.float().sample_prior()["mu"] == 0.25
    assert other.simulate(3).observations.dtype == torch.float32
    assert other.to("meta").declared["sigma2_h"].prior.rate.is_meta


def test_equal_seeds_give_equal_draws_and_leave_the_generator_alone():
    model, before = tame("msvl-gft"), torch.get_rng_state()
    first, second = (model.simulate(5, batch_shape=(2,), seed=3).observations for _ in range(2))
    assert torch.equal(first, second)
    assert not torch.equal(first[0], first[1])
    assert torch.equal(torch.get_rng_state(), before)


def test_a_dropped_dimension_is_refused():
    class Dropped(StateSpaceModel):
        def initial(self, params, context):
            return Normal(torch.zeros(1), 1.0)

        def transition(self, params, x, context):
            return Normal(x, 1.0)

        def emission(self, params, x, context):
            return Normal(x[..., 0], 1.0)

    with pytest.raises(ModelError, match="Keep the last dimension"):
        particle_filter(Dropped(), {}, torch.zeros(4, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_prior("a", {"family": "nromal"}), "Did you mean 'normal'"),
        (lambda: make_prior("a", prior("normal", mean=0, sd=1)), "needs the keys"),
        (lambda: make_prior("a", prior("gamma", shape=-1, rate=1)), "positive"),
        (lambda: build("sv").fix({"phi_h": 1.5}), "outside the support"),
        (lambda: build("sv").fix({"phi": 0.5}), "phi_h"),
    ],
)
def test_a_wrong_prior_or_value_is_named(call, message):
    with pytest.raises(SettingsError, match=message):
        call()
