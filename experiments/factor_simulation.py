"""Yamauchi and Omori (2021), appendix C: fmrsv with nine assets and two factors, on simulated data."""

from study import Study

import torchsv

TRUTH = {"mu_h": -1.0, "phi_h": 0.9, "sigma2_h": 0.01, "mu_f": [-1.0, -0.5], "phi_f": 0.9, "sigma2_f": 0.01}
TRUTH |= {"gamma": 0.05, "psi": 0.3, "rho": [-0.2, 0.0], "beta": 1.0, "alpha": 0.5, "sigma2_nu": 0.01, "delta": 8.0}
FLAT = {"family": "uniform", "low": -1, "high": 1}

study = Study(__file__, __doc__)
model = torchsv.models.build("fmrsv", 9, indices=2)
simulation = model.simulate(study.size(30, 2000, 2000), TRUTH, seed=0)
y = simulation.observations
fit = study.fit(
    "fit",
    "fmrsv",
    y[:, :9],
    index=y[:, 9:11],
    realized=model.realized_covariance(y),
    options={"bias_correction": False},
    priors={"base": "yo", "phi_h": FLAT, "phi_f": FLAT},
    **study.sampling("auto", 10_000),
)
truth = {
    label: value
    for name, parameter in fit.model.declared_parameters().items()
    for label, value in zip(parameter.names, simulation.params[name].flatten().tolist(), strict=True)
}
table = fit.summary()
table.insert(0, "truth", [truth[label] for label in table.index])
study.show("estimates", table)
covered = table["truth"].between(table["q2.5"], table["q97.5"]).sum()
print(f"{covered} of {len(table)} true values lie in their 95% intervals.")
