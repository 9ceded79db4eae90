"""Chen, Fei and Yu (2025), Table 1: simulated msv-gft with four assets, by our sampler and by the paper's kernel.

Each data set has one chain, and a job runs a batch of them. The paper's kernel goes on from where ours has ended, which
is a draw from the posterior, so none of its sweeps is lost to burn-in.
"""

import time
from typing import Any

import pandas as pd
import torch
from study import Study
from torch import Tensor

import torchsv
from torchsv.core import Data
from torchsv.mcmc import ChainState, inefficiency, make_kernel, r_hat
from torchsv.mcmc.chains import Chains

TRUTH = {"mu_h": 0.3, "phi_h": 0.9, "sigma2_h": 0.05, "mu_q": 0.7, "phi_q": 0.8, "sigma2_q": 0.05}
PAPER = {"sampler": "pgas", "block": 0, "twisted": False, "interweave": False}


def sample(job: dict[str, Any]) -> dict[str, Any]:
    """Return the draws `(data sets, draws, series)` of each parameter, the last state, and the cost of a sweep."""
    model, size = torchsv.models.build("msv-gft", 4).set_priors("ksc"), job["size"]
    data = Data(model.simulate(job["days"], TRUTH, batch_shape=(size,), seed=job["data"]).observations)
    start = ChainState(*job["start"]) if "start" in job else None
    kernel = make_kernel(model, data, **job["options"])
    chains, kept = Chains(kernel, chains=size, warmup=job["warmup"], seed=job["seed"], start=start), []
    chains.run(1)  # which compiles
    began = time.process_time()
    last = chains.run(1 + job["draws"], [lambda iteration: kept.append(iteration.state.params)])
    seconds = (time.process_time() - began) / (size * job["draws"])
    draws = {name: torch.stack([params[name] for params in kept], 1) for name in TRUTH}
    return {"draws": draws, "last": list(last), "seconds": seconds}


def summarise(results: list[dict[str, Any]], reference: dict[str, Tensor] | None = None) -> pd.DataFrame:
    """One row for each parameter, over all data sets and series. `spread` is the sd of the posterior means.

    A chain's own autocorrelations understate its inefficiency unless it is many times as long. `by_reference` does not
    use them: it is the squared error of the chain's mean, over that of as many independent draws.
    """
    rows = {}
    for name in TRUTH:
        draws = torch.cat([result["draws"][name] for result in results])
        means, chain = draws.mean(1), draws.transpose(0, 1)[None]
        rows[name] = {
            "mean": float(means.mean()),
            "error": float(means.mean(1).std(correction=0)) / max(1, len(means) - 1) ** 0.5,
            "spread": float(means.std()),
            "inefficiency": inefficiency(chain).mean(),
            "median_r_hat": pd.Series(r_hat(chain).flatten()).median(),
            "largest_r_hat": r_hat(chain).max(),
            "seconds_per_sweep": sum(result["seconds"] for result in results) / len(results),
        }
        if reference is not None:
            known = reference[name]
            errors = float(((means - known.mean(1)).square() / known.var(1)).mean())
            own = inefficiency(known.transpose(0, 1)[None]).mean() / known.shape[1]  # the reference's share of them
            rows[name]["by_reference"] = draws.shape[1] * (errors - own)
    return pd.DataFrame(rows).T


study = Study(__file__, __doc__, ("ours", "theirs"))
size, batches, compiled = study.size(2, 20, 20), study.size(1, 5, 50), {"compile": not study.quick}
ours = {"size": size, "options": compiled, "warmup": study.size(2, 150, 1000), "draws": study.size(4, 500, 4000)}
lengths, table = study.size([25], [500, 2000], [500, 1000, 2000]), {}
for days in lengths if study.wants("ours") else lengths[:1]:
    jobs = [ours | {"days": days, "data": days + batch, "seed": batch} for batch in range(batches)]
    results = study.jobs(f"auto-{days}", sample, jobs)
    table[days, "auto"] = summarise(results)
    if not study.wants("theirs") or days not in study.size(lengths, [500], lengths):
        continue
    shared = results[: study.size(1, 1, batches)]
    reference = {name: torch.cat([result["draws"][name] for result in shared]) for name in TRUTH}
    table[days, "auto, on the same data sets"] = summarise(shared)
    for particles in study.size([5], [50, 100, 200], [50, 100, 200]):
        theirs = {
            "options": PAPER | compiled | {"particles": particles},
            "warmup": 0,
            "draws": study.size(4, 1500, 4000),
        }
        continued = [
            job | theirs | {"start": result["last"], "seed": job["seed"] + 1000 * particles}
            for job, result in zip(jobs, shared, strict=False)
        ]
        table[days, f"paper, N = {particles}"] = summarise(
            study.jobs(f"paper-{days}-{particles}", sample, continued), reference
        )
study.show("table-1", pd.concat(table, names=["days", "kernel", "parameter"]))
