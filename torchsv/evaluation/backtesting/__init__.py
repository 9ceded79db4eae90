"""Judging models by their forecasts of days that they have not seen.

The test period is cut into blocks. A model is fitted to the days before a block. Within the block it predicts one
day, is shown that day, and predicts the next, so that no forecast uses its own day or a later one.

    |-------- fit --------|-- block 1 --|
    |--------------- fit ---------------|-- block 2 --|

    forecasters   the `Forecaster` protocol, and how a state-space model keeps it
    baselines     GARCH, EWMA and historical simulation, which keep it too
    windows       `backtest`: cuts the blocks, and runs them as jobs
    arguments     the checks of what it is asked to test
    daily         one block: each day's forecast, and the risk of the portfolio that is tested
    factored      how the covariance forecasts of many assets are kept in their factor form
    losses        the daily losses of a covariance forecast, and the model confidence set
    portfolios    the weights that follow from a forecast
    coverage      tests of the value at risk and the expected shortfall
    scoring       `Backtest`: the forecasts, and the tables that judge them
"""
