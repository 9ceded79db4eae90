"""Benchmarks, each a ratio within one run. Name those to run; run them on an otherwise idle machine."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from own_models import OWN_MODELS

import torchsv
from torchsv import gft, mcmc, smc
from torchsv.core.data import Data
from torchsv.limits import keep_freed_memory
from torchsv.mcmc.chains import Chains
from torchsv.mcmc.kernel import ChainState
from torchsv.models import build
from torchsv.ops import eigen
from torchsv.runs.jobs.memory import PeakMemory

PEERS = Path(__file__).parent / "peers"


def seconds(*works: Callable[[], Any], repeats: int = 7) -> list[float]:
    """The least time of each. They take turns, so that a busy spell slows all alike."""
    best = [float("inf")] * len(works)
    for repeat in range(repeats + 1):
        for index, work in enumerate(works):
            began = time.perf_counter()
            work()
            if given.device != "cpu":
                torch.cuda.synchronize()
            best[index] = min(best[index], time.perf_counter() - began) if repeat else best[index]
    return best


def simulated(
    name: str, assets: int, days: int, **options: Any
) -> tuple[Any, dict[str, torch.Tensor], torch.Tensor, Data]:
    model = build(name, assets, **options).to(given.device)
    path, y, params = model.simulate(days, model.example_params(), seed=0)
    return model, params, path, Data(y)


def gradient(model: Any, data: Data, chains: int, compile: bool = False) -> Callable[[], Any]:
    kernel: Any = mcmc.make_kernel(model, data, "hmc", max_steps=1, compile=compile)
    state = Chains(kernel, chains=chains, warmup=0).run(1)
    target = kernel.target(state, data, None)
    point = target.current()
    return lambda: target.at(point.theta, point.u)


def peer(program: str | None, script: str, *arguments: Any) -> list[float]:
    """Runs a peer in its own environment, on one core. It prints its figures on its last line."""
    if program is None:
        return []
    command = ["taskset", "-c", str(min(os.sched_getaffinity(0))), program, PEERS / script, *map(str, arguments)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [float(word) for word in printed.splitlines()[-1].split()]


def inverse() -> None:
    for size in (4, 6, 10):
        centre = gft.forward(torch.eye(size, dtype=torch.float64) * 0.55 + 0.45)
        q = (centre + 0.1 * torch.randn(1_500_000 // size**2, len(centre))).to(given.device)
        matrices = gft.inverse(q)
        eigh, own = seconds(partial(eigen.eigh, matrices), partial(gft.inverse, q, tol=1e-6))
        large, times = partial(gft.whiten, q.repeat(8, 1), q.new_ones(8 * len(q), size), tol=1e-6), {1: [], 2: []}
        for threads in (1, 2) * 3:
            torch.set_num_threads(threads)
            times[threads] += seconds(large, repeats=2)
        torch.set_num_threads(1)
        gain = min(times[1]) / min(times[2])
        print(f"p = {size}: {own / len(q) * 1e9:.0f} ns, {eigh / own:.1f} times eigh; two threads {gain:.2f} times one")


def sweep() -> None:
    model = build("msv-gft", 4).set_priors("ksc").to(given.device)
    truth = {"mu_h": 0.3, "phi_h": 0.9, "sigma2_h": 0.05, "mu_q": 0.7, "phi_q": 0.8, "sigma2_q": 0.05}
    path, y, params = model.simulate(2000, truth, seed=0)
    path, y, params = path[None], y[None], {name: value[None] for name, value in params.items()}
    data, state, matrices = (Data(y[0]), ChainState(params, path), gft.inverse(path[0, :, 4:].repeat(50, 1)))
    plain = {"twisted": False, "interweave": False}
    kernels = {
        "bootstrap": {**plain, "block": 50},
        "twisted and interweaved": {"block": 50, "interweave": True},
        "the paper's kernel, on the whole path": {**plain, "block": None},
    }
    for (name, options), compile in product(kernels.items(), (False, True)):
        kernel = mcmc.make_kernel(model, data, "pgas", particles=200, compile=compile, **options)
        own, eigh = seconds(lambda k=kernel: k.step(state, data), lambda: eigen.eigh(matrices))
        print(
            f"{name}{', compiled' * compile}: {own / 400_000 * 1e9:.0f} ns a particle step,",
            f"{own / 400_000 / (eigh / len(matrices)):.2f} of eigh",
        )


def six_stocks() -> None:
    returns = torchsv.data.read_returns(given.data / "six_stocks_returns.csv").table
    model, data = build("msvl-gft", 6).set_priors("ksc"), Data(returns - returns.mean())
    matrices = gft.inverse(model.simulate(len(data), model.example_params(), seed=0).states[:, 6:])
    for chains, compile in product((2, 4), (False, True)):
        own, eigh = seconds(gradient(model, data, chains, compile), partial(eigen.eigh, matrices), repeats=60)
        print(
            f"{chains} chains{', compiled' * compile}: one's gradient takes {own / chains * 1e3:.2f} ms,",
            f"{own / chains / eigh:.2f} of eigh",
        )


def univariate() -> None:
    from arch.data import sp500

    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().iloc[-2500:]
    with tempfile.NamedTemporaryFile(suffix=".txt") as file:
        np.savetxt(file.name, returns - returns.mean())
        for name in ("sv", "svl"):
            fit = torchsv.fit(name, returns, priors="ksc", fix={"mu": 0}, demean=True)
            own = fit.summary()["ess_bulk"].min() / fit.posterior.sampling_seconds
            others = {
                "stochvol": peer(given.rscript, "stochvol.R", file.name, name),
                "NumPyro": peer(given.jax, "nuts.py", file.name, name),
            }
            print(
                f"{name}: {own:.0f} effective draws a second",
                *(f"{k} {v[0]:.1f} ({own / v[0]:.1f} times)" for k, v in others.items() if v),
                sep="; ",
            )


def factor() -> None:
    data = simulated("fmsv", 20, 2500, factors=2)[3]
    fit = torchsv.fit("fmsv", data.y, options={"factors": 2}, chains=2, warmup=150, draws=300, jobs=1)
    print(f"fmsv: {fit.summary()['ess_bulk'].min() / fit.posterior.sampling_seconds:.1f} effective draws a second")


def scaling() -> None:
    for days in (2500, 2503, 25_000):
        model, params, path, data = simulated("msvl-gft", 3, days)
        works = gradient(model, data, 1), lambda: smc.conditional_smc(model, params, data, path, particles=32)  # noqa: B023
        with PeakMemory() as memory:
            works[1]()
        times = [f"{value / days * 1e6:.2f}" for value in seconds(*works, repeats=3)]
        print(
            f"T = {days}: a day takes {times[0]} us in a gradient, {times[1]} us in a sweep,",
            f"and {memory.peak / days:.0f} bytes",
        )
    for name in ("msv-gft-block", "factor-msv-gft", "fmsv"):
        costs = []
        for assets in (29, 290):
            options = {"groups": [i % 5 for i in range(assets)]} if "block" in name else {"factors": 3}
            model, _, _, data = simulated(name, assets, 500, **options)
            costs += seconds(gradient(model, data, 1))
        print(
            f"{name}: a gradient takes {costs[0] * 1e3:.1f} ms at 29 assets,",
            f"and {costs[1] / costs[0]:.1f} times that at 290",
        )


def gaps() -> None:
    sectors, components = [i % 5 for i in range(29)], torch.randn(452, 11).tolist()
    for name, assets, days, options in [
        ("msvl-gft", 3, 2500, {}),
        ("msvl-gft", 6, 2500, {}),
        ("cmsv-gft", 6, 2500, {}),
        ("msvl-gft-block", 29, 2500, {"groups": sectors}),
        ("cmsv-gft-block", 29, 2500, {"groups": sectors}),
        ("cmsv-pc", 452, 1000, {"components": components}),
    ]:
        model, _, _, data = simulated(name, assets, days, **options)
        late = data.y.clone()
        late[: days // 2, 0] = torch.nan
        complete, gappy = seconds(gradient(model, data, 2), gradient(model, Data(late), 2))
        print(f"{name}, {assets} assets: a gradient takes {gappy / complete:.1f} times as long with a late listing")


def filters() -> None:
    model, params, _, data = simulated("sv", 1, 1000)
    params, counts = {**params, "mu": 0.0}, (100, 1000, 10_000, 100_000)
    with tempfile.NamedTemporaryFile(suffix=".txt") as file:
        np.savetxt(file.name, data.y.cpu())
        for count, batch in [*((count, 1) for count in counts), (100, 100)]:
            shape = (batch,) if batch > 1 else ()
            (own,) = seconds(
                lambda n=count, s=shape: smc.particle_filter(model, params, data, particles=n, batch_shape=s), repeats=2
            )
            pyro = peer(sys.executable if batch == 1 else None, "pyro_filter.py", file.name, count)
            print(
                f"{batch} x {count}: {own / count / batch * 1e6:.1f} ns a particle step",
                *(f"pyro {value / count * 1e6:.1f}" for value in pyro),
                sep="; ",
            )
    for days in (10, 100):
        with PeakMemory() as memory:
            smc.particle_filter(model, params, data.days(0, days), particles=1_000_000)
        print(f"a million particles, T = {days}: {memory.peak / 1e6:.0f} MB")


def own_models() -> None:
    print("ns a particle step, and in brackets the log-likelihood")
    sizes = (100, 1000), (100, 10_000), (1000, 1000), (10_000, 1000), (100_000, 200)
    for (name, (kind, params)), (count, length) in product(OWN_MODELS.items(), sizes):
        model = kind().double().to(given.device)
        y, found = model.simulate(length, params, seed=0).observations, {}
        for label, compile in (("eager", False), ("compiled", True)):
            repeats = 2 + 5_000_000 // (count * length) if compile else 2
            run = partial(smc.particle_filter, model, params, y, particles=count, compile=compile)
            found[label] = [*seconds(run, repeats=repeats), float(run().log_likelihood)]
        with tempfile.NamedTemporaryFile(suffix=".txt") as file:
            np.savetxt(file.name, y.cpu())
            found["particles"] = peer(given.particles, "particles_filter.py", file.name, name, count)
            for label in ("scan", "cuthbert", "smcx"):
                found[label] = peer(given.jax, "jax_filter.py", file.name, name, count, label)
        figures = [f"{label} {row[0] / count / length * 1e9:.1f} ({row[1]:.0f})" for label, row in found.items() if row]
        print(f"{name}, N = {count}, T = {length}:", "; ".join(figures), flush=True)


def methods() -> None:
    kind, params = OWN_MODELS["gordon"]
    model = kind().double().to(given.device)
    y = model.simulate(100, params, seed=0).observations
    run = partial(smc.particle_filter, model, params, y, particles=1024)
    smooth = partial(smc.backward_sample, model, params, y, particles=1000, paths=1000, method="mcmc")
    variances, found = [run(quasi=quasi, batch_shape=(200,)).log_likelihood.var() for quasi in (False, True)], {}
    for label, compile in (("eager", False), ("compiled", True)):
        works = partial(run, quasi=True, compile=compile), partial(smooth, compile=compile)
        found[label] = [*variances, *seconds(*works, repeats=30)]
    with tempfile.NamedTemporaryFile(suffix=".txt") as file:
        np.savetxt(file.name, y.cpu())
        found["particles"] = peer(given.particles, "particles_methods.py", file.name)
    for label, (plain, quasi, filtering, smoothing) in ((label, row) for label, row in found.items() if row):
        print(
            f"{label}: SQMC has the variance {quasi:.3f}, {plain / quasi:.0f} times less, in {filtering * 1e3:.0f} ms;",
            f"1000 paths take {smoothing * 1e3:.0f} ms",
        )


def reading() -> None:
    import pyarrow as pa
    import pyarrow.csv

    measure = """
import sys, time, torchsv.data
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3
before, began = peak(), time.time()
torchsv.data.read_returns(sys.argv[1])
print(f"{time.time() - began:.1f} s, {peak() - before:.0f} MB")
"""
    for days in (2500, 25_000):
        columns = {f"A{i}": np.random.default_rng(i).normal(size=days).round(6) for i in range(500)}
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            pyarrow.csv.write_csv(
                pa.table({"date": pd.bdate_range("1920-01-01", periods=days).date, **columns}), file.name
            )
            print(f"500 x {days}, {Path(file.name).stat().st_size / 1e6:.0f} MB: ", end="", flush=True)
            subprocess.run([sys.executable, "-c", measure, file.name], check=True)


def launches() -> None:
    """The emulated device needs a process of its own."""
    subprocess.run([sys.executable, "-m", "tests.devices.launches"], cwd=Path(__file__).parents[2], check=True)


BENCHMARKS = {
    work.__name__: work
    for work in (
        inverse,
        sweep,
        six_stocks,
        univariate,
        factor,
        scaling,
        gaps,
        filters,
        own_models,
        methods,
        reading,
        launches,
    )
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="+", choices=BENCHMARKS)
parser.add_argument("--device", default="cpu")
parser.add_argument("--data", type=Path, default=Path(), help="the folder that holds six_stocks_returns.csv")
parser.add_argument("--rscript", help="an Rscript that has stochvol")
parser.add_argument("--jax", help="a Python that has numpyro, cuthbert and smcx")
parser.add_argument("--particles", help="a Python that has particles")
given = parser.parse_args()
keep_freed_memory()
torch.set_num_threads(1)
for chosen in given.names:
    if len(given.names) > 1:
        print(f"# {chosen}", flush=True)
    torch.manual_seed(0)
    BENCHMARKS[chosen]()
