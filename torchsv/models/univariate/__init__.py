"""Univariate stochastic volatility."""

from functools import partial

from torchsv.models.preset import Preset
from torchsv.models.univariate.model import UnivariateSV

_FEATURES = {
    "sv": (),
    "svl": ("leverage",),
    "svm": ("in_mean",),
    "svml": ("in_mean", "leverage"),
    "masv": ("moving_average",),
    "masvl": ("moving_average", "leverage"),
    "masvm": ("moving_average", "in_mean"),
}
_WORDS = {
    "leverage": "leverage",
    "in_mean": "volatility in the mean",
    "moving_average": "moving-average errors",
    "student": "Student tails",
}


def _preset(features: tuple[str, ...]) -> Preset:
    description = ", ".join(["Univariate SV", *(_WORDS[feature] for feature in features)])
    return Preset(description, partial(UnivariateSV, **dict.fromkeys(features, True)))


PRESETS = {
    name + suffix: _preset(features + tails)
    for name, features in _FEATURES.items()
    for suffix, tails in (("", ()), ("t", ("student",)))
}
