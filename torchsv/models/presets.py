"""The table of named models. A row of the univariate or multivariate family is only a choice of parts."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from torchsv.core.returns import ReturnsModel
from torchsv.models import parts
from torchsv.models.factor.gft_factors import FactorGFT
from torchsv.models.factor.model import FactorSV
from torchsv.models.staged import PairwiseSV, TwoStageSV
from torchsv.models.sv import SV
from torchsv.models.wishart.model import WishartSV


class Preset(NamedTuple):
    """`build(assets, **options)` makes the model. Options are plain JSON values, since runs store them."""

    description: str
    build: Callable[..., ReturnsModel]
    options: tuple[str, ...] = ()
    univariate: bool = False


class _Choice(NamedTuple):
    """What one mark in a name stands for: a part, its description, and the options that go to the part."""

    part: Any = None
    words: str = ""
    options: tuple[str, ...] = ()


_MOVING_AVERAGE = {"": _Choice(), "ma": _Choice(parts.MovingAverage, "moving-average errors")}
_IN_MEAN = {"": _Choice(), "m": _Choice(parts.InMean, "volatility in the mean")}
_LEVERAGE = {"": _Choice(), "l": _Choice(parts.Own, "leverage"), "x": _Choice(parts.Cross, "cross leverage")}
_SHOCKS = {
    "": _Choice(parts.Normal),
    "t": _Choice(parts.Student, "Student tails"),
    "j": _Choice(parts.Jumps, "jumps"),
    "w": _Choice(parts.WhitenedStudent, "each asset's own tails"),
}
_COMMON = {"": _Choice(), "c": _Choice(words="common factors")}
_MEASURES = {"": _Choice(), "r": _Choice(parts.Realized, "realized measures", ("two_stage",))}
_REGRESSORS = {"": _Choice(), "arx-": _Choice(parts.Regressors, "regressors in the mean", ("lags", "covariates"))}
_CORRELATION = {
    "": _Choice(parts.Independent),
    "gft": _Choice(parts.GFT, "GFT correlations"),
    "cc": _Choice(parts.ConstantCorrelation, "constant correlations"),
    "gft-equi": _Choice(partial(parts.GFT, shared=True), "GFT correlations with shared dynamics"),
    "gft-block": _Choice(parts.BlockGFT, "GFT correlations in blocks", ("groups",)),
    "gft-factor": _Choice(parts.FactoredGFT, "GFT correlations driven by factors", ("factors",)),
    "pc": _Choice(parts.PrincipalComponents, "principal components", ("components", "factors")),
    "chol": _Choice(parts.Cholesky, "a moving Cholesky factor"),
    "dcc": _Choice(parts.DCC, "inverse-Wishart correlations"),
}


class _Marks(NamedTuple):
    """The marks of a name, which reads `[arx-][ma]sv[m][l][t|j]` or `[arx-][r]msv[l|x][t|j]-<correlation>`.

    A model with common factors always has leverage and whitened tails, so its name is `[arx-][r]cmsv-<correlation>`.
    """

    regressors: str = ""
    moving_average: str = ""
    measures: str = ""
    in_mean: str = ""
    leverage: str = ""
    shocks: str = ""
    correlation: str = ""
    common: str = ""

    @property
    def name(self) -> str:
        family, ending = ("msv", f"-{self.correlation}") if self.correlation else ("sv", "")
        before, after = self.regressors + self.moving_average + self.measures, self.in_mean + self.leverage
        return before + (self.common + family if self.common else family + after + self.shocks) + ending

    def preset(self) -> Preset:
        correlation = _CORRELATION[self.correlation]
        choices = [
            *(_REGRESSORS[self.regressors], _MOVING_AVERAGE[self.moving_average], _IN_MEAN[self.in_mean]),
            *(_COMMON[self.common], _LEVERAGE[self.leverage], _SHOCKS[self.shocks], _MEASURES[self.measures]),
        ]
        family = f"Multivariate SV with {correlation.words}" if self.correlation else "Univariate SV"
        description = ", ".join([family, *(choice.words for choice in choices if choice.words)])
        options = tuple(option for choice in (correlation, *choices) for option in choice.options)
        return Preset(description, self.build, options, univariate=not self.correlation)

    def build(
        self,
        assets: int | Sequence[str],
        two_stage: bool = False,
        lags: int = 1,
        covariates: int | Sequence[str] = 0,
        **for_correlation: Any,
    ) -> SV:
        mean = [
            parts.Constant() if self.regressors or not self.correlation else None,
            _make(_REGRESSORS[self.regressors], covariates=covariates, lags=lags),
            _make(_IN_MEAN[self.in_mean]),
            _make(_MOVING_AVERAGE[self.moving_average]),
        ]
        correlation = _make(_CORRELATION[self.correlation], **for_correlation)
        common = [parts.CommonVolatility(), *([parts.CommonCorrelation()] if correlation.is_gft else [])]
        return (TwoStageSV if two_stage else SV)(
            assets,
            mean=[term for term in mean if term is not None],
            volatility=parts.AR1(leverage=_make(_LEVERAGE[self.leverage])),
            correlation=correlation,
            shocks=_make(_SHOCKS[self.shocks]),
            measures=_make(_MEASURES[self.measures]),
            common=common if self.common else [],
        )


def _make(choice: _Choice, **options: Any) -> Any:
    return None if choice.part is None else choice.part(**options)


def _every(**marks: Sequence[str]) -> list[_Marks]:
    """Return the rows for every combination of these marks."""
    return [_Marks(**dict(zip(marks, chosen, strict=True))) for chosen in product(*marks.values())]


_OWN, _ANY, _TAILS = ("", "l"), ("", "l", "x"), ("", "t")
_MEASURABLE = ("gft", "cc", "gft-equi", "gft-block", "gft-factor")
_WITH_COMMON_FACTORS = {"common": ("c",), "leverage": ("l",), "shocks": ("w",)}
_ROWS = [
    *_every(in_mean=("", "m"), leverage=_OWN, shocks=_TAILS),
    *_every(moving_average=("ma",), leverage=_OWN, shocks=_TAILS),
    *_every(moving_average=("ma",), in_mean=("m",), shocks=_TAILS),
    *_every(leverage=_OWN, shocks=("j",)),
    *_every(regressors=("arx-",), leverage=_OWN, shocks=("", "t", "j")),
    *_every(correlation=_MEASURABLE, measures=("", "r"), leverage=_ANY, shocks=_TAILS),
    *_every(correlation=("chol", "dcc"), leverage=_ANY, shocks=_TAILS),
    *_every(correlation=("gft", "cc"), shocks=("j",)),
    *_every(regressors=("arx-",), correlation=("gft", "cc"), leverage=_OWN, shocks=_TAILS),
    *_every(regressors=("", "arx-"), measures=("", "r"), correlation=("gft", "gft-block"), **_WITH_COMMON_FACTORS),
    *_every(regressors=("", "arx-"), correlation=("pc",), **_WITH_COMMON_FACTORS),
]
_PAIRWISE = "Univariate SV with pairwise correlations"
_FACTORS, _WITH_REALIZED = ("factors", "indices"), ("factors", "indices", "bias_correction")

PRESETS = {row.name: row.preset() for row in _ROWS} | {
    "msv-pairwise": Preset(_PAIRWISE, PairwiseSV),
    "msvl-pairwise": Preset(f"{_PAIRWISE}, leverage", partial(PairwiseSV, volatility=parts.AR1(parts.Own()))),
    "factor-msv-gft": Preset("Factors with GFT correlations, and constant noise", FactorGFT, ("factors",)),
    "fmsv": Preset("Factor SV with leverage", FactorSV, _FACTORS),
    "fmrsv": Preset(
        "Factor SV with leverage and realized covariances", partial(FactorSV, realized=True), _WITH_REALIZED
    ),
    "fmrsv-nl": Preset(
        "Factor SV with realized covariances", partial(FactorSV, realized=True, leverage=False), _WITH_REALIZED
    ),
    "war-sv": Preset("Wishart autoregressive SV of order K", WishartSV, ("order",)),
}
