"""The named priors of the univariate family."""

import torch
from torch import Tensor

from torchsv.core.priors import PriorSpec, prior
from torchsv.errors import SettingsError, unknown_name
from torchsv.models.ar1 import ANY_CORRELATION, AR1, KSC_MEAN, TAIL_PRIOR, log_variance

H = AR1("h")

_PAPERS: dict[str, dict[str, PriorSpec]] = {
    "ksc": {"mu": KSC_MEAN, **H.ksc_priors()},
    "dk": {
        "mu": prior("normal", mean=0.0, variance=10.0),
        "lambda": prior("normal", mean=0.0, variance=10000.0),
        "psi": prior("truncated-normal", mean=0.0, variance=100.0, low=-1.0, high=1.0),
        "mu_h": prior("normal", mean=1.0, variance=10.0),
        "phi_h": prior("truncated-normal", mean=0.0, variance=1.0, low=-1.0, high=1.0),
        "sigma2_h": prior("inverse-gamma", shape=5.0, scale=0.16),
        "rho": prior("truncated-normal", mean=0.0, variance=1.0, low=-1.0, high=1.0),
    },
}


def named_priors(name: str, y: Tensor | None) -> dict[str, PriorSpec]:
    """By default the mean, and the premium at the average variance, are each within about one daily sd."""
    if name in _PAPERS:
        return _PAPERS[name]
    if name != "default":
        raise SettingsError(unknown_name("set of priors", name, ["default", *_PAPERS]))
    level = torch.zeros(()) if y is None else log_variance(y).squeeze(-1)
    return {
        "mu": prior("normal", mean=0.0, variance=level.exp()),
        "lambda": prior("normal", mean=0.0, variance=(-level).exp()),
        "psi": ANY_CORRELATION,
        **H.default_priors(level),
        "rho": ANY_CORRELATION,
        "nu": TAIL_PRIOR,
    }
