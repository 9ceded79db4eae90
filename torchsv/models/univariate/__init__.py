"""Univariate stochastic volatility."""

from functools import partial

from torchsv.models.preset import Preset
from torchsv.models.univariate.model import UnivariateSV

PRESETS: dict[str, Preset] = {
    "sv": Preset("Stochastic volatility", UnivariateSV),
    "svl": Preset("Stochastic volatility with leverage", partial(UnivariateSV, leverage=True)),
}
