"""A model's daily forecasts as arrays, in which the covariances of many assets keep their factor form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsv.core.factor_form import FactorForm
from torchsv.evaluation.risk_model import RiskModel
from torchsv.limits import require_memory

Covariances = np.ndarray | FactorForm
"""Each day's covariance: matrices `(days, p, p)`, or a factor form of the batch `(days,)` whose scale is one."""


class DailyArrays(dict[str, np.ndarray]):
    """Arrays by name, with one row a day. If they hold a factor form, "covariance" is formed whenever it is read."""

    @classmethod
    def joined(cls, windows: Sequence[Mapping[str, np.ndarray]]) -> DailyArrays:
        return cls({key: np.concatenate([window[key] for window in windows]) for key in windows[0]})

    def __missing__(self, key: str) -> np.ndarray:
        if key != "covariance" or "loadings" not in self:
            raise KeyError(key)
        form = _form(self)
        require_memory(32 * len(form.specific) * form.size**2, None, "Use the loadings, or fewer days.")
        return form.dense().numpy()


def as_arrays(covariance: Tensor | FactorForm) -> dict[str, Tensor]:
    """Return one day's covariance under the names by which it is kept."""
    if not isinstance(covariance, FactorForm):
        return {"covariance": covariance}
    parts = covariance.scaled_loadings(), covariance.factor_covariance, covariance.scaled_specific()
    return dict(zip(RiskModel._fields, parts, strict=True))


def covariances_of(forecast: Mapping[str, np.ndarray]) -> Covariances:
    return _form(forecast) if "loadings" in forecast else forecast["covariance"]


def variances_of(forecast: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each day's variances, `(days, p)`."""
    covariance = covariances_of(forecast)
    return covariance.variances().numpy() if isinstance(covariance, FactorForm) else np.einsum("tii->ti", covariance)


def on_days(form: FactorForm, days: int | slice) -> FactorForm:
    return FactorForm.unscaled(form.loadings[days], form.factor_covariance[days], form.specific[days])


def _form(forecast: Mapping[str, np.ndarray]) -> FactorForm:
    return FactorForm.unscaled(*(torch.from_numpy(forecast[key]) for key in RiskModel._fields))
