# Effective draws per second of the worst parameter: the fastest sampler for sv, and the exact one for svl.
library(stochvol)
given <- commandArgs(trailingOnly = TRUE)
y <- scan(given[1], quiet = TRUE)
set.seed(1)
seconds <- system.time(
  fit <- if (given[2] == "sv") {
    svsample(y, draws = 10000, burnin = 300, priorphi = c(20, 1.5), keeptime = "last", quiet = TRUE)
  } else {
    priors <- specify_priors(sv_normal(0, 10), sv_beta(20, 1.5), sv_inverse_gamma(2.5, 0.025), rho = sv_beta(1, 1))
    svsample(y, draws = 6000, burnin = 300, priorspec = priors, keeptime = "last", quiet = TRUE,
             expert = list(correct_model_misspecification = TRUE))
  }
)[["elapsed"]]
sizes <- coda::effectiveSize(para(fit)[, c("mu", "phi", "sigma", if (given[2] == "svl") "rho")])
cat(min(sizes) / seconds, "\n")
