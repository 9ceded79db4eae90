"""Small instances of the built-in models, for the tests that cover them all."""

import pandas as pd
import torch

from torchsv.core.distributions import as_vector, observed_log_prob, unvalidated
from torchsv.core.priors import prior
from torchsv.data.realized import realized_table
from torchsv.models import SV, build, parts

COMPONENTS = [[1, 1], [2, -1], [1, 0.5], [1.5, -1]]
CASES = {
    **{
        name: (1, {})
        for name in ("sv", "svl", "svm", "svml", "masv", "masvl", "masvm", "svt", "svmlt", "masvmt", "masvlt")
    },
    **{f"msv{part}-gft": (3, {}) for part in ("", "l", "x", "t", "lt")},
    **{f"msv{part}-{name}": (3, {}) for name in ("cc", "gft-equi", "chol", "gft-factor") for part in ("", "l")},
    **{name: (3, {}) for name in ("rmsv-gft", "rmsvl-gft", "rmsv-cc", "rmsvl-cc", "rmsv-gft-factor")},
    **{name: (4, {"groups": ["a", "a", "b", "a"]}) for name in ("msvl-gft-block", "rmsv-gft-block")},
    **{name: (2, {}) for name in ("msv-dcc", "msvl-dcc", "war-sv")},
    "factor-msv-gft": (4, {"factors": 2}),
    "fmsv": (3, {"factors": 2}),
    "fmrsv": (2, {"indices": 2}),
    "fmrsv-nl": (3, {"indices": 1}),
    **{name: (1, {}) for name in ("svj", "svlj")},
    "msvj-cc": (3, {}),
    "arx-svl": (1, {"covariates": 1, "lags": 2}),
    "arx-svlj": (1, {"covariates": 1, "lags": 0}),
    "arx-msvl-gft": (3, {"covariates": 1}),
    **{name: (3, {}) for name in ("cmsv-gft", "rcmsv-gft")},
    "cmsv-pc": (4, {"components": COMPONENTS}),
    "cmsv-gft-block": (4, {"groups": ["a", "a", "b", "a"]}),
}

# Combinations of parts that have no name.
COMPOSED = {
    "armax": lambda: SV(
        2,
        mean=[parts.MovingAverage(), parts.InMean(), parts.Regressors(["a", "b"], lags=2)],
        volatility=parts.AR1(parts.Own()),
        correlation=parts.Independent(),
    ),
    "correlated arma": lambda: SV(
        4,
        mean=[parts.Regressors(lags=1), parts.MovingAverage()],
        volatility=parts.AR1(parts.Cross()),
        correlation=parts.BlockGFT({"y1": 0, "y2": 0, "y3": 1, "y4": 0}),
        shocks=parts.Student(),
    ),
    "realized sv": lambda: SV(1, volatility=parts.AR1(parts.Own()), shocks=parts.Student(), measures=parts.Realized()),
    "spillovers": lambda: SV(
        2,
        mean=[parts.InMean(), parts.Regressors(lags=1)],
        volatility=parts.AR1(parts.Cross()),
        correlation=parts.Independent(),
    ),
    "common scales": lambda: SV(
        3,
        volatility=parts.AR1(parts.Cross()),
        correlation=parts.ConstantCorrelation(),
        shocks=parts.Student(),
        common=[parts.CommonCorrelation(), parts.CommonVolatility()],
    ),
    "normal components": lambda: SV(
        4, volatility=parts.AR1(parts.Own()), correlation=parts.PrincipalComponents(COMPONENTS), shocks=parts.Student()
    ),
    "common volatility": lambda: SV(
        2,
        volatility=parts.AR1(parts.Own()),
        correlation=parts.Independent(),
        shocks=parts.WhitenedStudent(),
        common=[parts.CommonVolatility()],
    ),
}

# Informative enough that every draw from the prior is a sane data set, as Geweke's test needs.
_TAME = {
    "mu": prior("normal", mean=0.1, variance=0.2),
    "lambda": prior("normal", mean=0.3, variance=0.1),
    "phi": prior("beta", a=8.0, b=3.0, low=-1.0, high=1.0),
    "sigma2": prior("inverse-gamma", shape=6.0, scale=1.5),
    "sigma2_q": prior("log-normal", mean=-2.5, variance=0.2),
    "eta2": prior("inverse-gamma", shape=6.0, scale=1.5),
    "rho": prior("beta", a=2.0, b=5.0, low=-1.0, high=1.0),
    "psi": prior("beta", a=5.0, b=3.0, low=-1.0, high=1.0),
    "nu": prior("uniform", low=4.0, high=15.0),
    "k": prior("uniform", low=8.0, high=20.0),
    "ar": prior("normal", mean=0.2, variance=0.05),
    "kappa": prior("beta", a=3.0, b=6.0, low=0.0, high=1.0),
    "mu_j": prior("normal", mean=-1.0, variance=0.5),
    "sigma2_j": prior("log-normal", mean=1.5, variance=0.3),
    "delta": prior("log-normal", mean=1.0, variance=0.3),
}


def tame(name):
    assets, options = CASES.get(name, (2, {}))
    model = COMPOSED[name]() if name in COMPOSED else build(name, assets, **options)
    priors = {key: _TAME.get(key, _TAME.get(key.split("_")[0])) for key in model.declared}
    if model.covariate_names:
        priors["beta"] = prior("normal", mean=0.3, variance=0.5)
    return model.set_priors({key: spec for key, spec in priors.items() if spec is not None})


def covariates_of(model, length):
    """Some covariates `(length, k)` for a model that reads them, and otherwise None."""
    count = len(model.covariate_names)
    return torch.arange(1.0, length * count + 1).double().square().sin().view(length, count) if count else None


def day_by_day(model, params, path, data):
    """The log density, from nothing but the methods that state it."""
    spread, total = model.broadcast(params, 0), 0
    carry = model.initial_carry(spread, data.at(0)[1])
    with unvalidated():
        for t, x in enumerate(path.unbind(-2)):
            y, context = data.at(t)
            context = context.with_carry(carry)
            law = model.transition(spread, path[..., t - 1, :], context) if t else model.initial(spread, context)
            context = model.emission_context(context)
            emission = as_vector(model.emission(spread, x, context))
            total = total + as_vector(law).log_prob(x) + observed_log_prob(emission, y, complete=data.complete)
            carry = model.carry(spread, x, y, context)
    return total


def gaps(model, length):
    """A mask `(length, m)` with a wholly missing day and two days that lack one asset."""
    y = model.simulate(length, covariates=covariates_of(model, length), seed=0).observations
    mask = torch.zeros_like(y, dtype=torch.bool)
    mask[2] = mask[4, 0] = mask[0, len(model.assets) - 1] = True
    return mask


def simulated(name, days, assets, seed=0, **options):
    """Dated returns at a model's example parameters, and its further series as keywords for `fit`."""
    model = build(name, assets, **options)
    y, size = model.simulate(days, model.example_params(), seed=seed).observations, len(model.assets)
    dates, series = pd.bdate_range("2020-01-01", periods=days, name="date"), {}
    if "realized" in model.takes:
        series["realized"] = realized_table(model.realized_covariance(y).nan_to_num().numpy(), dates, model.assets)
    if "index" in model.takes:
        series["index"] = pd.DataFrame(y[:, size : size + len(model.indices)].numpy(), dates, model.indices)
    return pd.DataFrame(y[:, :size].numpy(), dates, model.assets), series
