"""Chen, Fei and Yu (2025), Figures 1 and 2: the solvers of the inverse GFT, with ours added."""

import time

import pandas as pd
import torch
from matplotlib.figure import Figure
from study import Study

from torchsv import gft

METHODS = ("fixed-point", "newton", "broyden", "matmul", "fused")


def toeplitz(size: int, rho: float, count: int) -> torch.Tensor:
    lags = (torch.arange(size)[:, None] - torch.arange(size)).abs().double()
    return (rho**lags).expand(count, -1, -1)


def random_matrices(size: int, log_smallest: float, count: int) -> torch.Tensor:
    """Correlation matrices whose smallest eigenvalue is about `exp(log_smallest)`."""
    vectors = torch.linalg.qr(torch.randn(count, size, size, dtype=torch.float64)).Q
    covariance = (vectors * torch.linspace(log_smallest, 0, size).exp()) @ vectors.mT
    scale = covariance.diagonal(dim1=1, dim2=2).rsqrt()
    return covariance * scale[:, :, None] * scale[:, None, :]


def measure(job: tuple[str, int, float, int]) -> list[dict[str, object]]:
    family, size, setting, count = job
    q, rows = gft.forward((toeplitz if family == "toeplitz" else random_matrices)(size, setting, count)), []
    for method in METHODS:
        gft.solve(q[:1], method=method)  # compiles
        began = time.perf_counter()
        found = gft.solve(q, method=method, tol=1e-6)
        cost = {
            "microseconds": (time.perf_counter() - began) / count * 1e6,
            "iterations": found.iterations.double().mean().item(),
        }
        rows.append(
            {
                "family": family,
                "p": size,
                "setting": setting,
                "method": method,
                **cost,
                "failed": int((~found.converged).sum()),
            }
        )
    return rows


study = Study(__file__, __doc__)
count, sizes = study.size(8, 64, 1000), study.size([3], [4, 6, 10, 20], [3, 5, 10, 15, 20, 50, 100])
cases = [("toeplitz", p, rho, count) for p in sizes for rho in (0.5, 0.9, 0.99)]
cases += [("random", p, log, count) for p in study.size([3], [10, 20], [5, 10, 15, 20]) for log in (-2.0, -10.0, -20.0)]
table = pd.DataFrame([row for rows in study.jobs("jobs", measure, cases) for row in rows])
study.show("solvers", table.pivot_table(["iterations", "microseconds", "failed"], ["family", "setting", "p"], "method"))

for family, x, panel in (("toeplitz", "p", "setting"), ("random", "setting", "p")):
    groups, figure = table[table["family"] == family].groupby(panel), Figure(figsize=(11, 6), layout="constrained")
    for axes, (value, rows) in zip(figure.subplots(2, len(groups), squeeze=False).T, groups, strict=True):
        for axis, y in zip(axes, ("iterations", "microseconds"), strict=True):
            rows.pivot_table(y, x, "method").plot(ax=axis, logy=True, marker="o", ylabel=y, title=f"{panel} = {value}")
    figure.savefig(study.out / f"{family}.png")
