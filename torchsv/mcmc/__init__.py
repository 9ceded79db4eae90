"""Markov chain Monte Carlo for any model that keeps the contract."""

from torchsv.mcmc.choose import make_kernel
from torchsv.mcmc.diagnostics import ess_bulk, geweke, inefficiency, mcse, r_hat
from torchsv.mcmc.joint_test import critical_value, geweke_test

__all__ = ["critical_value", "ess_bulk", "geweke", "geweke_test", "inefficiency", "make_kernel", "mcse", "r_hat"]
