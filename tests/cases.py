"""Small instances of the built-in models, for the tests that cover them all."""

import pandas as pd
import torch

from torchsv.core.priors import prior
from torchsv.data.realized import realized_table
from torchsv.models import build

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
    "delta": prior("log-normal", mean=1.0, variance=0.3),
}


def tame(name):
    assets, options = CASES[name]
    model = build(name, assets, **options)
    priors = {key: _TAME.get(key, _TAME.get(key.split("_")[0])) for key in model.declared}
    return model.set_priors({key: spec for key, spec in priors.items() if spec is not None})


def gaps(model, length):
    """A mask `(length, m)` with a wholly missing day and two days that lack one asset."""
    mask = torch.zeros_like(model.simulate(length, seed=0).observations, dtype=torch.bool)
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
