"""Markov chain Monte Carlo for any model that keeps the contract: kernels, their test, and diagnostics."""

# Where to read:
#
#   kernel, chains, start          what a kernel is, the loop that runs one, and where it begins
#   factories, traits              the built-in kernels by name, and which of them a model can take
#   hmc                            the Hamiltonian kernels, made of a `target`, one of `integrators`, and a `metric`
#   charted, innovations           HMC for models that state a change of variables of their own
#   particle_gibbs, pmmh           the particle kernels; `gradient_path` is for a state with many coordinates
#   independent, guide             PMMH by a filter of the model's own, and the density that it proposes from
#   adaptation, adaptive_sites     what warm-up tunes, with `metric_estimation`
#   laplace, smc2                  two methods that are no Markov chains
#   joint_test, diagnostics        whether a kernel is right, and whether its chains have converged

from torchsv.mcmc.diagnostics import ess_bulk, geweke, inefficiency, mcse, r_hat
from torchsv.mcmc.factories import make_kernel
from torchsv.mcmc.joint_test import critical_value, geweke_test
from torchsv.mcmc.kernel import ChainState, Composed, Kernel

__all__ = [
    "ChainState",
    "Composed",
    "Kernel",
    "critical_value",
    "ess_bulk",
    "geweke",
    "geweke_test",
    "inefficiency",
    "make_kernel",
    "mcse",
    "r_hat",
]
