"""From fits to decisions: evidence, forecasts, backtests and particle studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsv.evaluation.backtesting import backtest
    from torchsv.evaluation.comparison import compare
    from torchsv.evaluation.forecast import Forecast
    from torchsv.evaluation.forecasters import Forecaster, Market, Prediction
    from torchsv.evaluation.marginal import Evidence, evidence
    from torchsv.evaluation.order import choose_order
    from torchsv.evaluation.particles import ParticleStudy, study_particles
    from torchsv.evaluation.scoring import Backtest

# Imported on first use, so that a fit does not wait for SciPy's statistics.
_HOMES = {
    "Backtest": "scoring",
    "Evidence": "marginal",
    "Forecast": "forecast",
    "Forecaster": "forecasters",
    "Market": "forecasters",
    "ParticleStudy": "particles",
    "Prediction": "forecasters",
    "backtest": "backtesting",
    "choose_order": "order",
    "compare": "comparison",
    "evidence": "marginal",
    "study_particles": "particles",
}
__all__ = [
    "Backtest",
    "Evidence",
    "Forecast",
    "Forecaster",
    "Market",
    "ParticleStudy",
    "Prediction",
    "backtest",
    "choose_order",
    "compare",
    "evidence",
    "study_particles",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
