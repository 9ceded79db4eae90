"""Choosing between models, and between numbers of particles, on the data that they were fitted to.

Models are ranked by their evidence, or marginal likelihood, p(y) = ∫ p(y | θ) p(θ) dθ. The likelihood p(y | θ) of a
state-space model has no closed form, but a particle filter estimates it without bias, and all else builds on that.

    likelihood   particle estimates of log p(y | θ), for many θ at once
    density      a smooth approximation of the posterior of θ, which is the importance density
    marginal     `evidence`: log p(y) by importance sampling and by Chib's identity, and the DIC
    comparison   `compare`: those figures for several fits to the same data
    order        `choose_order`: the evidence for each order of the Wishart model
    particles    `study_particles`: how noisy the estimate of the likelihood is, by proposal and number of particles
"""
