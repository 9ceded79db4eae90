"""Factor models, whose cost is linear in the number of assets."""

from functools import partial

from torchsv.models.factor.gft_factors import FactorGFT
from torchsv.models.factor.model import FactorSV
from torchsv.models.preset import Preset

_OPTIONS = ("factors", "indices")
PRESETS = {
    "factor-msv-gft": Preset("Factors with GFT correlations, and constant noise", FactorGFT, ("factors",)),
    "fmsv": Preset("Factor SV with leverage", FactorSV, _OPTIONS),
    "fmrsv": Preset(
        "Factor SV with leverage and realized covariances",
        partial(FactorSV, realized=True),
        (*_OPTIONS, "bias_correction"),
    ),
    "fmrsv-nl": Preset(
        "Factor SV with realized covariances",
        partial(FactorSV, realized=True, leverage=False),
        (*_OPTIONS, "bias_correction"),
    ),
}
