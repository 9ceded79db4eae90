"""Gaussian approximations of the posterior of a path.

Particle filters and Markov kernels correct for them, so there a poor one costs speed, and never correctness.

- `sites` says what the approximation is, and builds it at any parameters.
- `fitting` fits it to a model and its data.
- `transport` turns it into the change of variables in which HMC moves.
- `leveraged` lets its paths follow their own shocks, for the sampler laplace, which uses them uncorrected.
- `twist` turns it into a proposal for particle filters.
- `coupling`, `common_regression`, `coupled_transport` and `collective` add what a model with common series needs.

`gaussian_filter` is the approximation that reads the past alone. Updates use it uncorrected.
`diagonal_filter` is the same for a large state.
"""
