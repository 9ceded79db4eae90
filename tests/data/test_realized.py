import numpy as np
import pandas as pd
import pytest

from tests.cases import simulated
from torchsv.data import realized_covariance
from torchsv.data.bias import BiasCorrection
from torchsv.data.realized import align_realized


def test_matrices_are_matched_by_date_and_name_and_bad_days_are_named():
    returns, series = simulated("rmsv-gft", 40, ["A", "B", "C"])
    table = series["realized"].drop(returns.index[3])
    table.loc[returns.index[7], "B_A"] = 1e3
    matrices, notices, warnings = align_realized(table, returns[["C", "A"]].assign(B=returns["B"]))
    assert matrices[0, 0, 1] == matrices[0, 1, 0] == table["C_A"].iloc[0]
    assert np.isnan(matrices[:, 0, 0]).nonzero()[0].tolist() == [3, 7]
    assert all(f"{returns.index[day]:%Y-%m-%d}" in " ".join(notices) for day in (3, 7))
    assert not warnings
    assert "units" in align_realized(table / 1e4, returns)[2][0]


def test_the_bias_correction_matches_the_daily_variances():
    returns, series = simulated("rmsv-gft", 200, 3)
    matrices = align_realized(series["realized"], returns)[0]
    corrected = BiasCorrection.estimate(matrices, returns).apply(matrices)
    np.testing.assert_allclose(corrected.mean(0).diagonal(), returns.var())


@pytest.mark.parametrize("method", ["plain", "subsampled", "kernel"])
def test_intraday_prices_give_their_covariance(method):
    covariance, days = np.array([[1.0, 0.6], [0.6, 2.0]]), pd.bdate_range("2024-01-01", periods=150)
    times = pd.DatetimeIndex(
        np.add.outer(days.to_numpy(), pd.to_timedelta(570 + np.arange(391), "min").to_numpy()).ravel()
    )
    steps = np.random.default_rng(0).multivariate_normal([0, 0], covariance / 390, len(times))
    table = realized_covariance(pd.DataFrame(np.exp(steps.cumsum(0) / 100), times, ["A", "B"]), method)
    assert ((table.mean() - [1.0, 0.6, 2.0]).abs() < 4 * table.sem()).all()
