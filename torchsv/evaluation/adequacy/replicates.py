"""Posterior predictive checks (Gelman, Meng and Stern, 1996): could the model have made a history like this one?

Each replicate is a whole history, simulated under one posterior draw of the parameters, with the data's own gaps.
"""

from __future__ import annotations

import pandas as pd
import torch
from torch import Tensor

from torchsv.core.random import derive_seed
from torchsv.runs.run import Run
from torchsv.runs.sampling.moments import MANY_ASSETS

REPLICATES = 500  # a true model's feature lies outside them all once in 250 times
_ELEMENTS = 20_000_000  # of the states and observations that are simulated at once
_CACHED_ELEMENTS = 200_000  # of the returns whose features are taken at once
_LAGS = 10
LEGEND = (
    f"Features of the data beside the central 95% of {REPLICATES} simulated histories. Each is a mean over the assets. "
    "clustering: the autocorrelation of absolute returns, over 10 lags. leverage: the correlation of a return with "
    "the next day's absolute one. share_above: the histories with a higher value than the data's."
)


def predictive_checks(run: Run, first: int = 0) -> pd.DataFrame:
    """Compare the days from the row `first` on with simulated histories of the same length."""
    model, size = run.working_model(), len(run.inputs.assets)
    observed = run.inputs.y[first:, :size]
    covariates = None if run.inputs.covariates is None else run.inputs.covariates[first:]
    params, states, _ = run.posterior.flat(REPLICATES)
    width = states.shape[-1] + run.inputs.y.shape[-1]
    elements = _ELEMENTS if size <= MANY_ASSETS else _ELEMENTS // 4  # their fit leaves less room
    parts = []
    for number, rows in enumerate(torch.arange(REPLICATES).split(max(1, elements // (len(observed) * width)))):
        drawn = {name: value[rows % len(states)] for name, value in params.items()}
        seed = derive_seed(run.settings.seed, number)
        simulated = model.simulate(len(observed), drawn, batch_shape=rows.shape, covariates=covariates, seed=seed)
        returns = simulated.observations[..., :size].double().cpu()
        pieces = returns.split(max(1, _CACHED_ELEMENTS // observed.numel()))
        parts += [pd.DataFrame(features(some, ~observed.isnan())) for some in pieces]
    replicated, found = pd.concat(parts), pd.DataFrame(features(observed[None], ~observed.isnan())).iloc[0]
    above = ((replicated > found) + (replicated == found) / 2).where(replicated.notna()).mean().where(found.notna())
    table = {"observed": found, "lower": replicated.quantile(0.025), "upper": replicated.quantile(0.975)}
    return pd.DataFrame(table | {"share_above": above}).rename_axis("feature")


def features(returns: Tensor, observed: Tensor) -> dict[str, Tensor]:
    """Return the features of histories `(n, T, p)`, each `(n,)`, from the returns that are `observed`, `(T, p)`."""
    seen = observed.to(returns.dtype)
    pairs = [
        (seen[: max(0, len(seen) - lag)] * seen[lag:]).sum(0) for lag in range(_LAGS + 1)
    ]  # of days that far apart

    def mean_product(earlier: Tensor, later: Tensor, lag: int = 0) -> Tensor:
        return (earlier[:, : max(0, len(seen) - lag)] * later[:, lag:]).sum(1) / pairs[lag]

    def standardised(values: Tensor) -> tuple[Tensor, Tensor]:
        centred = (values - values.sum(1, keepdim=True) / pairs[0].clamp_min(1)) * seen
        deviation = mean_product(centred, centred).sqrt()
        return centred / deviation[:, None], deviation

    scaled, deviation = standardised(returns.where(observed, 0))
    sizes, squares = standardised(scaled.abs())[0], scaled.square()
    by_asset = {
        "standard_deviation": deviation,
        "skewness": mean_product(squares, scaled),
        "kurtosis": mean_product(squares, squares),
        "autocorrelation": mean_product(scaled, scaled, 1),
        "leverage": mean_product(scaled, sizes, 1),
        "clustering": torch.stack([mean_product(sizes, sizes, lag) for lag in range(1, _LAGS + 1)]).mean(0),
    }
    found = {name: values.nanmean(-1) for name, values in by_asset.items()}
    if returns.shape[-1] > 1:
        found |= {"correlation": _mean_over_pairs(scaled, seen), "correlation_of_sizes": _mean_over_pairs(sizes, seen)}
    return found


def _mean_over_pairs(scaled: Tensor, seen: Tensor) -> Tensor:
    """Return the mean product of two different assets on the same day, without forming the pairs."""
    varies = ~scaled[:, 0].isnan()  # an asset with no returns, or constant ones, has no standardised ones
    present, scaled = varies.to(seen.dtype) @ seen.T, scaled.nan_to_num()
    return (scaled.sum(-1).square() - scaled.square().sum(-1)).sum(1) / (present * (present - 1)).sum(1)
