"""A covariance matrix as the tables of a factor risk model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from torchsv.core.factor_form import FactorForm
from torchsv.errors import ModelError
from torchsv.evaluation.tables import vector_table

NO_FACTORS = "This model has no factor form, as the block and factor models have. Ask for its covariance matrix."


class RiskModel(NamedTuple):
    """The covariance `loadings @ factor_covariance @ loadings.T + diag(specific_variances)`, in the returns' units.

    A posterior's covariance is a mean over draws, each with loadings of its own, so it is not itself of this form.
    The loadings here are the mean of the draws', the factor covariance is fitted to that covariance by least squares,
    and the specific variances make every asset's variance exact.

    Attributes:
        loadings: By asset and factor.
        factor_covariance: By factor and factor. That of a block model may have negative eigenvalues.
        specific_variances: By asset.
    """

    loadings: pd.DataFrame
    factor_covariance: pd.DataFrame
    specific_variances: pd.Series


def risk_tables(form: FactorForm, assets: Sequence[str], factors: Sequence[str]) -> RiskModel:
    """Label a form whose scale is one. Factors that have no names are numbered."""
    names = list(factors) or [f"factor {number + 1}" for number in range(form.loadings.shape[-1])]
    rows = pd.Index(assets, name="asset")
    return RiskModel(
        vector_table(form.loadings, rows, names),
        vector_table(form.factor_covariance, pd.Index(names, name="factor"), names),
        pd.Series(form.specific.numpy(), rows, name="specific_variance"),
    )


def factor_forms(covariances: Sequence[object]) -> list[FactorForm]:
    """Return the covariances, once they are known to be factor forms."""
    forms = [form for form in covariances if isinstance(form, FactorForm)]
    if len(forms) < len(covariances):
        raise ModelError(NO_FACTORS)
    return forms
