"""A book's risk, against the closed forms of normal and log-normal returns."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchsv.errors import SettingsError
from torchsv.evaluation import Forecast
from torchsv.evaluation.forecasting.portfolio import simple_returns

COVARIANCE = np.array([[4.0, 1.5, -0.5], [1.5, 2.0, 0.2], [-0.5, 0.2, 1.0]])


def normal_forecast(paths, horizon=1, scale=1.0, seed=0, units="log-percent"):
    """A forecast whose returns are independent over days and normal with the covariance above times `scale` squared."""
    returns = scale * np.random.default_rng(seed).multivariate_normal(np.zeros(3), COVARIANCE, (paths, horizon))
    mean = pd.DataFrame(0.0, pd.RangeIndex(1, horizon + 1, name="day"), ["A", "B", "C"])
    return Forecast(torch.tensor(returns), mean, None, None, {}, None, [], units)


@pytest.mark.parametrize("position", [1e6, -1e6])
def test_one_position_has_the_risk_of_a_log_normal_price(position):
    forecast = normal_forecast(50_000, horizon=10, scale=2.0)
    risk = forecast.book({"A": position}).risk([0.95, 0.99])
    assert len(risk) == 20
    for (day, level), row in risk.iterrows():
        sd, z = np.sign(position) * 0.04 * day**0.5, stats.norm.ppf(1 - level)
        value_at_risk = -position * np.expm1(sd * z)
        shortfall = -position * (np.exp(sd**2 / 2) * stats.norm.cdf(z - sd) / (1 - level) - 1)
        assert abs(row["value_at_risk"] - value_at_risk) < 4 * row["value_at_risk_se"] < 0.05 * value_at_risk
        assert abs(row["expected_shortfall"] - shortfall) < 4 * row["expected_shortfall_se"] < 0.05 * shortfall
    linear = forecast.risk({"A": position / 100})["cumulative_value_at_risk"][10]
    assert linear / risk["value_at_risk"][10, 0.99] == pytest.approx(1.154 if position > 0 else 0.860, abs=0.005)


def test_a_book_says_when_its_risk_leans_on_the_mean_returns():
    forecast = normal_forecast(4000, horizon=10)
    assert "mean returns" not in forecast.book({"A": -1e6}).description
    forecast.returns[..., 0] -= 0.5  # over ten days, 0.8 sd
    assert "median profit by day 10 is 4" in forecast.book({"A": -1e6}).description


def test_the_errors_are_the_spread_between_seeds():
    risks = pd.concat([normal_forecast(4000, seed=seed).book([3, -1, 2]).risk(0.99) for seed in range(200)])
    for name in ("value_at_risk", "expected_shortfall"):
        assert risks[f"{name}_se"].mean() == pytest.approx(risks[name].std(), rel=0.2)  # four errors of that sd


def test_contributions_are_those_of_a_normal_book_and_add_up():
    positions, z = np.array([3.0, -1.0, 2.0]), stats.norm.ppf(0.975)
    book = normal_forecast(400_000, units="simple-percent").book(positions)
    parts, marginal = book.contributions(0.975), positions * (COVARIANCE @ positions)
    marginal = marginal / (positions @ COVARIANCE @ positions) ** 0.5 / 100
    # Given the book's loss, an asset's loss has an sd of about 0.02, and some 1600 and 10,000 paths are averaged.
    np.testing.assert_allclose(parts["value_at_risk"], z * marginal, atol=0.002)
    np.testing.assert_allclose(parts["expected_shortfall"], stats.norm.pdf(z) / 0.025 * marginal, atol=0.001)
    np.testing.assert_allclose(parts.sum().iloc[1:], [*book.risk(0.975).iloc[0, :2], 1])


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=6))
def test_all_units_give_the_same_change_in_price(moves):
    logs = torch.tensor(moves, dtype=torch.float64)[:, None] / 100
    spellings = {"log": logs, "log-percent": 100 * logs, "simple": logs.expm1(), "simple-percent": 100 * logs.expm1()}
    for units, returns in spellings.items():
        np.testing.assert_allclose(simple_returns(returns, units)[:, 0], np.expm1(np.cumsum(moves) / 100), atol=1e-12)


def test_scenarios_times_positions_are_the_books_profits():
    forecast, positions = normal_forecast(200, horizon=3), pd.Series({"C": 5.0, "A": -2.0, "B": 1.0})
    np.testing.assert_allclose(forecast.scenarios(2) @ positions, forecast.book(positions).profits()[2])


@pytest.mark.parametrize(
    ("known", "call", "message"),
    [
        (None, lambda f: f.book({"A": 1}), "say what they are"),
        (None, lambda f: f.scenarios(units="log"), "log-percent"),
        (None, lambda f: f.book({"A": 1}, units="percent"), "Did you mean"),
        ("log-percent", lambda f: f.book({"A": 1}, units="simple-percent"), "made from prices"),
        ("log-percent", lambda f: f.book({"D": 1}), "Unknown asset"),
        ("log-percent", lambda f: f.book({"A": "much"}), "3 numbers"),
        ("log-percent", lambda f: f.book({}), "holds nothing"),
        ("log-percent", lambda f: f.book({"A": 1}).risk(99), "as in 0.99"),
        ("log-percent", lambda f: f.book({"A": 1}).risk(0.9999), "too few"),
        ("log-percent", lambda f: f.book({"A": 1}).contributions(day=2), "no day 2"),
    ],
)
def test_what_cannot_be_valued_is_refused(known, call, message):
    with pytest.raises(SettingsError, match=message):
        call(normal_forecast(200, units=known))
