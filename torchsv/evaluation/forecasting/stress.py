"""The next day's scenarios, given that some assets make a stated move. It is importance sampling, for any model.

Write g for the returns that are given, m for their move, and r for all else that is observed. A simulated day is
shifted onto the move along the regression of r on g under its own state's covariance, with slope B:

    (g, r)  ->  (m, r + B (m - g)),        weight = p(m, r + B (m - g) | x) q(g | x) / p(g, r | x).

p is the emission, and any density q makes the weight exact. Here q is the normal with the moments of g, so that under
normal shocks the weight is just the density of the move. A large move thus picks out the states of high volatility,
and the correlations and the later days that go with them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsv.core.data import Context
from torchsv.core.distributions import normal_marginal_log_prob
from torchsv.core.factor_form import columns_of
from torchsv.core.model import StateSpaceModel
from torchsv.errors import ModelError, SettingsError, unknown_name
from torchsv.evaluation.tracking.scenarios import Scenarios, States, repeat, select_rows
from torchsv.limits import check_finite
from torchsv.smc.resampling import multinomial

_MATRIX_ELEMENTS, _VECTOR_ELEMENTS = 4_000_000, 200_000  # formed at once, without and with a factor form
_MOST_ROUNDS, _ROUND_ELEMENTS = 50, 10_000  # the rounds times the entries of a covariance, so wide models take fewer
_NO_WEIGHT = -1e300
_FEWEST_PATHS, _FEW_PATHS = 10, 1000  # effective ones, under which a move is refused, or doubted


class Move:
    """The next day's returns of some assets, by name. `means` are those that the fit removed from all the assets."""

    def __init__(self, given: Mapping[str, float], means: pd.Series) -> None:
        assets = list(means.index)
        if not hasattr(given, "keys") or not len(given):
            raise SettingsError(f"A given move names assets and their returns, as in {{{assets[0]!r}: -5}}.")
        given = dict(given)
        for name, value in given.items():
            if name not in assets:
                raise SettingsError(unknown_name("asset", str(name), assets))
            check_finite(f"The move of {name}", value)
        self.columns = [assets.index(name) for name in given]
        self.values = [float(value) - means[name] for name, value in given.items()]
        self.warnings: list[str] = []
        self._rounds = min(_MOST_ROUNDS, max(1, _ROUND_ELEMENTS // len(assets) ** 2))

    def next_day(self, model: StateSpaceModel, now: Scenarios, context: Context) -> tuple[States, Tensor]:
        """Draw the next day's states and observations given the move, as many as there are scenarios.

        Rounds of candidates are drawn until enough are effective. Each replaces its share, by weight, of those kept.
        """
        if not getattr(model, "normalised", True):
            raise ModelError("A given move needs the density of the returns, and this model has a composite one.")
        paths, log_total, log_squares = len(now.x), -math.inf, -math.inf
        kept: list[Tensor] = []
        for _ in range(self._rounds):
            states = now.next_states(model, context)
            y, log_weights = self.impose(states, states.observations())
            log_sum = float(log_weights.logsumexp(0))
            log_total = np.logaddexp(log_total, log_sum)
            log_squares = np.logaddexp(log_squares, float((2 * log_weights).logsumexp(0)))
            rows = multinomial(log_weights.softmax(0), paths)
            drawn = [rows[:, None], states.x[rows], y[rows]]
            replaced = torch.rand_like(log_weights)[:, None] < math.exp(log_sum - log_total)
            kept = [torch.where(replaced, new, old) for new, old in zip(drawn, kept or drawn, strict=True)]
            if (effective := math.exp(2 * log_total - log_squares)) >= paths / 2:
                break
        self._check(effective, paths)
        order = kept[0][:, 0].argsort()  # puts the copies of a path side by side, as the Monte Carlo errors assume
        rows, x, y = (part[order] for part in kept)
        return States(model, repeat(now.params, rows[:, 0]), x, select_rows(states.context, rows[:, 0])), y

    def impose(self, states: States, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return simulated days `y` shifted onto the move, and their log weights, which are finite."""
        size = y.shape[-1]
        length = _MATRIX_ELEMENTS // size**2
        if states.has_factors():
            length = max(length, _VECTOR_ELEMENTS // size)
        pieces = torch.arange(len(y), device=y.device).split(max(1, length))
        parts = [self._shift(states.select(rows), y[rows]) for rows in pieces]
        shifted, log_weights = map(torch.cat, zip(*parts, strict=True))
        return shifted, log_weights.double().nan_to_num(_NO_WEIGHT, _NO_WEIGHT, _NO_WEIGHT)

    def _shift(self, states: States, y: Tensor) -> tuple[Tensor, Tensor]:
        model, params, x, context = states
        mean, covariance = states.mean_and_covariance()
        across, params = columns_of(covariance, self.columns, y), model.broadcast(params, 0)
        own, drawn, move = across[:, self.columns], y[:, self.columns], y.new_tensor(self.values)
        shifted = y.clone()
        shifted[:, : across.shape[1]] += (across @ torch.linalg.solve(own, (move - drawn)[..., None]))[..., 0]
        shifted[:, self.columns] = move
        log_q = normal_marginal_log_prob(drawn - mean[..., self.columns], own, torch.ones_like(drawn, dtype=torch.bool))
        after, before = (model.observe(params, x, day, context)[0] for day in (shifted, y))
        return shifted, after + log_q - before

    def _check(self, effective: float, paths: int) -> None:
        finding = f"Only {effective:.0f} of the {paths:,} paths are effective given this move."
        if effective < _FEWEST_PATHS:
            raise SettingsError(f"{finding} Take more paths or a smaller move, which is in the returns' own units.")
        if effective < min(_FEW_PATHS, paths / 4):
            self.warnings.append(f"{finding} Take more paths.")
