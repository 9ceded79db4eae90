"""Each day's returns against the forecast that the days before it give.

The probability integral transform (PIT) of a return is the forecast's probability of a lower one. Under a true model
the transforms are independent and uniform, whatever the shape of the forecasts (Diebold, Gunther and Tay, 1998).
"""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchsv.core.distributions import as_vector, unvalidated
from torchsv.core.random import derive_seed, seeded
from torchsv.evaluation.tables import vector_table
from torchsv.evaluation.tracking.replay import replay
from torchsv.evaluation.tracking.scenarios import States
from torchsv.runs.run import Run
from torchsv.runs.sampling.moments import MANY_ASSETS

PORTFOLIO = "equal weights"
_STATES, _DRAWS = 256, 2048  # of each day's state, and of its returns
_STATES_OF_MANY, _DRAWS_OF_MANY = 64, 512  # for more than `MANY_ASSETS`


class OneStep(NamedTuple):
    """Tables by day, with a column for each asset and, if there are several, a last one for their mean.

    Attributes:
        standardised: The return less its forecast mean, over its forecast standard deviation.
        pit: The probability integral transform.
    """

    standardised: pd.DataFrame
    pit: pd.DataFrame

    @property
    def normal(self) -> pd.DataFrame:
        """The standard normal quantiles of the transforms."""
        return vector_table(torch.special.ndtri(torch.tensor(self.pit.to_numpy())), self.pit.index, self.pit.columns)


@torch.no_grad()
def one_step(run: Run, first: int = 0) -> OneStep:
    """Return the residuals of the days from the row `first` on, fitted and added alike."""
    assets, standardised, pit = run.inputs.assets, [], []
    count, draws = (_STATES, _DRAWS) if len(assets) <= MANY_ASSETS else (_STATES_OF_MANY, _DRAWS_OF_MANY)
    for day in replay(run, first=first):
        with seeded(derive_seed(run.settings.seed, day.row), day.y.device), unvalidated():  # the same for any `first`
            states, outcome = day.predicted(count), _with_mean(day.y[: len(assets)])
            standardised.append(_standardise(outcome, states))
            pit.append(transform(outcome, _with_mean(_simulate(states, draws)[:, : len(assets)])))
    names = [*assets, f"({PORTFOLIO})" if PORTFOLIO in assets else PORTFOLIO] if len(assets) > 1 else assets
    days = run.inputs.returns.index[first:]
    return OneStep(*(vector_table(torch.stack(rows), days, names) for rows in (standardised, pit)))


def transform(outcome: Tensor, draws: Tensor) -> Tensor:
    """Return the PIT of an `outcome`, `(p,)`, from its rank among `draws`, `(n, p)`. It is never 0 or 1.

    Ties are split at random, so that counts and other discrete data have uniform transforms too.
    """
    below, ties = (draws < outcome).sum(0), (draws == outcome).sum(0)
    rank = below + torch.where(ties > 0, torch.rand_like(outcome) * (ties + 1), 0.5)
    return torch.where(outcome.isnan(), torch.nan, rank / (len(draws) + 1))


def _simulate(states: States, draws: int) -> Tensor:
    """Draw several observations for each state, since they cost far less than a state's covariance does."""
    model = states.model
    emission = as_vector(model.emission(model.broadcast(states.params, 0), states.x, states.context))
    repeats = draws // emission.batch_shape.numel()
    return emission.sample(torch.Size([repeats])).flatten(0, -2).to(model.dtype)


def _standardise(outcome: Tensor, states: States) -> Tensor:
    try:
        means, covariance = states.mean_and_covariance()
    except NotImplementedError:  # an emission without moments still has its transforms
        return torch.full_like(outcome, torch.nan)
    means, equal = _with_mean(means), means.new_full((covariance.size, 1), 1 / covariance.size)
    variances = torch.cat([covariance.variances().mean(0), covariance.times(equal).mean()[None]])[: len(outcome)]
    return (outcome - means.mean(0)) / (variances + means.var(0)).sqrt()


def _with_mean(returns: Tensor) -> Tensor:
    """Append the return of the equally weighted portfolio, through which the correlations are tested."""
    return returns if returns.shape[-1] == 1 else torch.cat([returns, returns.mean(-1, keepdim=True)], -1)
