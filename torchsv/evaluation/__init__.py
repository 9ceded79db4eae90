"""From fits to decisions: which model is best, what comes next, and how good the forecasts would have been.

`compare`, `evidence`, `choose_order` and `study_particles` work on the data that a model was fitted to. `Forecast`
looks ahead from a fit, `Book` gives the risk of positions, and `RiskModel` is a covariance in its factor form.
`Adequacy` says whether a model describes its data.
`backtest` judges models, and any `Forecaster` of your own, on days that they have not seen.
"""

import lazy_loader

# The names in `__init__.pyi` are imported on first use, so that a fit does not wait for SciPy's statistics.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
