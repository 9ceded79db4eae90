"""Multivariate stochastic volatility. Its names read `[r]msv[l|x][t]-<correlation>`."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any, Literal

from torchsv.core.returns import asset_names
from torchsv.errors import SettingsError
from torchsv.models.msv import fisher
from torchsv.models.msv.cholesky import Cholesky
from torchsv.models.msv.dcc import InverseWishartDynamics
from torchsv.models.msv.model import MultivariateSV, TwoStageSV
from torchsv.models.msv.pairwise import PairwiseSV
from torchsv.models.msv.structure import Structure
from torchsv.models.preset import Preset

# Each correlation's structure, its description, its options, and whether it can take realized measures.
_STRUCTURES: dict[str, tuple[type[Structure], str, tuple[str, ...], bool]] = {
    "gft": (fisher.Full, "GFT correlations", (), True),
    "cc": (fisher.Constant, "constant correlations", (), True),
    "gft-equi": (fisher.Equi, "GFT correlations with shared dynamics", (), True),
    "gft-block": (fisher.Blocked, "GFT correlations in blocks", ("groups",), True),
    "gft-factor": (fisher.Factored, "GFT correlations driven by factors", ("factors",), True),
    "chol": (Cholesky, "a moving Cholesky factor", (), False),
    "dcc": (InverseWishartDynamics, "inverse-Wishart correlations", (), False),
}
_LEVERAGE: dict[str, Literal["own", "cross"] | None] = {"": None, "l": "own", "x": "cross"}


def _several(assets: int | Sequence[str]) -> list[str]:
    names = asset_names(assets)
    if len(names) < 2:
        raise SettingsError("A multivariate model needs two or more assets. For one, use sv or svl.")
    return names


def _build(
    structure: type[Structure],
    parts: dict[str, Any],
    assets: int | Sequence[str],
    two_stage: bool = False,
    **options: Any,
) -> MultivariateSV:
    return (TwoStageSV if two_stage else MultivariateSV)(structure(_several(assets), **options), **parts)


def _pairwise(leverage: Literal["own"] | None, assets: int | Sequence[str]) -> PairwiseSV:
    return PairwiseSV(_several(assets), leverage=leverage)


def _presets() -> dict[str, Preset]:
    presets = {}
    for (key, (structure, words, options, measurable)), r, mark, t in product(
        _STRUCTURES.items(), ("", "r"), _LEVERAGE, ("", "t")
    ):
        if r and not measurable:
            continue
        parts = {"leverage": _LEVERAGE[mark], "student": bool(t), "realized": bool(r)}
        extras = [mark and f"{_LEVERAGE[mark]} leverage", t and "Student tails", r and "realized measures"]
        description = ", ".join(filter(None, [f"Multivariate SV with {words}", *extras]))
        build = partial(_build, structure, parts)
        presets[f"{r}msv{mark}{t}-{key}"] = Preset(description, build, options + ("two_stage",) * bool(r))
    return presets | {
        "msv-pairwise": Preset("Univariate SV with pairwise correlations", partial(_pairwise, None)),
        "msvl-pairwise": Preset("Univariate SV with pairwise correlations, leverage", partial(_pairwise, "own")),
    }


PRESETS = _presets()
