"""Factor loadings, identified by a unit lower triangle."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsv.core.model import StateSpaceModel
from torchsv.core.priors import prior
from torchsv.errors import SettingsError


def declare_loadings(
    model: StateSpaceModel, name: str, rows: Sequence[str], factors: Sequence[str], *, triangular: bool = True
) -> None:
    """Declare standard normal loadings. If `triangular`, fix ones on their diagonal and zeros above it."""
    labels = [f"{row},{factor}" for row in rows for factor in factors]
    model.declare(name, prior("normal", mean=0.0, variance=1.0), shape=(len(rows), len(factors)), labels=labels)
    if triangular:
        top = range(len(factors))
        model.fix({f"{name}[{rows[i]},{factors[k]}]": float(i == k) for i in top for k in top if k >= i})


def unit_lower(loadings: Tensor) -> Tensor:
    """Return the same loadings, with ones on the diagonal and zeros above it."""
    return loadings.tril(-1) + torch.eye(*loadings.shape[-2:], dtype=loadings.dtype, device=loadings.device)


def principal_loadings(series: Tensor, factors: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return a rough factor analysis of `(..., T, n)`: unit lower loadings, the factors, and the residuals."""
    filled = series.nan_to_num()
    scale = filled.flatten(0, -2).square().mean(0).sqrt().clamp_min(1e-30)
    rows = (filled / scale).flatten(0, -2)
    correlation = rows.T @ rows / len(rows)
    noise = torch.full_like(scale, 0.5)
    for _ in range(30):  # iterated principal factors
        values, vectors = torch.linalg.eigh(correlation - torch.diag(noise))
        loadings = (vectors * values.clamp_min(0.01).sqrt()).flip(-1)[:, :factors]
        noise = (1 - loadings.square().sum(-1)).clamp_min(0.05)
    loadings = torch.linalg.qr(loadings.T).R.T
    pivots = loadings.diagonal()
    pivots = pivots.abs().clamp_min(0.1).copysign(pivots)
    weighted = loadings / noise[:, None]
    gain = torch.linalg.solve(torch.eye(factors).to(scale) + loadings.T @ weighted, weighted.T)
    paths = (filled / scale) @ gain.T
    residuals = series - (paths @ loadings.T) * scale
    # The paths absorb part of the noise, which would leave the residuals too small.
    residuals = residuals * scale * noise.sqrt() / residuals.flatten(0, -2).square().nanmean(0).sqrt().clamp_min(1e-30)
    units = pivots * scale[:factors]
    return unit_lower(loadings * scale[:, None] / units), paths * units, residuals


def factor_names(count: int, most: int, *, fewest: int = 1) -> list[str]:
    if not isinstance(count, int):
        raise SettingsError(f"The number of factors must be a whole number, not {count!r}.")
    if not fewest <= count <= most:
        raise SettingsError(f"With these series the model takes {fewest} to {most} factors, not {count}.")
    return [f"f{k + 1}" for k in range(count)]


def example_loadings(rows: int, factors: int) -> Tensor:
    """Return loadings that differ from row to row and from factor to factor, without any random draw."""
    row, factor = torch.arange(rows, dtype=torch.float64)[:, None], torch.arange(factors)
    return (factor == 0) * 0.7 + 0.5 * torch.sin((row + 1) * (factor + 1.3))


def log_size(loadings: Tensor) -> Tensor:
    """Return what a model's state adds to each factor's log variance.

    Data pin the variance times the squared loadings far better than either, so a state that holds that product
    lets samplers move the loadings freely.
    """
    return (loadings.square().mean(-2) + 0.01).log()
