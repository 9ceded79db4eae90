"""Chen, Fei and Yu (2025), Table 1: simulated msv-gft with four assets, by the paper's kernel and by ours."""

from typing import Any

import pandas as pd
from study import Study

import torchsv

TRUTH = {"mu_h": 0.3, "phi_h": 0.9, "sigma2_h": 0.05, "mu_q": 0.7, "phi_q": 0.8, "sigma2_q": 0.05}
PAPER = {"block": 0, "twisted": False, "interweave": False}


def replicate(job: tuple[int, int | None, int, int]) -> pd.DataFrame:
    days, particles, seed, draws = job
    y = torchsv.models.build("msv-gft", 4).simulate(days, TRUTH, seed=seed).observations
    kernel: dict[str, Any] = {"sampler": "pgas", "particles": particles, "sampler_options": PAPER} if particles else {}
    fit = torchsv.fit(
        "msv-gft", y, priors="ksc", demean=False, chains=1, warmup=draws // 4, draws=draws, seed=seed, **kernel
    )
    first = fit.summary().groupby(lambda name: name.split("[")[0], sort=False).first()[["mean", "sd", "inefficiency"]]
    seconds = fit.posterior.sampling_seconds / draws
    label = f"paper, N = {particles}" if particles else "auto"
    return first.assign(days=days, kernel=label, seconds_per_sweep=seconds).reset_index()


study = Study(__file__, __doc__)
lengths, counts = study.size([25], [500], [500, 1000, 2000]), study.size([5], [50], [50, 100, 200])
replications, draws = study.size(1, 4, 1000), study.size(8, 400, 4000)
jobs = [(days, n, seed, draws) for days in lengths for n in (*counts, None) for seed in range(replications)]
results = pd.concat(study.jobs("replications", replicate, jobs))
study.show("table-1", results.groupby(["days", "kernel", "parameter"], sort=False).mean())
