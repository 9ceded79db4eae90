"""A posterior carried from day to day. Updates, backtests and the filtered and predicted paths all use it.

Each of some draws of the parameters θ has a filter for the state x. A new day advances every filter, and says how
likely it was under each draw, from which the draws learn. As they thin out, a short run of MCMC replaces them.

    scenarios   equally weighted draws of the parameters and one day's state, which is what users of a tracker get
    filters     what a bank of filters does
    gaussian    Gaussian filters, for the models of returns whose latent variables are all autoregressive
    diagonal    the same for a state that is too large for a covariance matrix
    particles   particle filters, for every other model
    tracker     `Tracker`: a bank of filters, with the refresh
    replay      every day of a stored run again, as its tracker saw it
"""
