"""A particle filter for the Wishart model's likelihood, which looks ahead to the returns that are still to come.

Rotating the columns of Z changes nothing that can be observed. So a particle is only L, the Cholesky factor of
`Z Z'`, and with `Sigma = C C'` and standard normal E, which is p by K, a day is

    Z = [M L, 0] + C E.

A bootstrap filter fails at a large return, to which the covariance must have risen over the weeks before. This one
multiplies each day's target by `exp(slope[t] . L)`, in place of the density of the later returns, and adds `shift[t]`
to the first p columns of E. The weights undo both, so the estimate is unbiased for any slopes and shifts. Pilot
filters fit them, in the manner of the iterated auxiliary particle filter (Guarniero, Johansen and Lee, 2017).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsv.core.matrices import cholesky, identity, solve_lower
from torchsv.core.model import Params
from torchsv.core.random import standard_normal
from torchsv.models.distributions import RootNormal
from torchsv.models.wishart.rotations import turned_back
from torchsv.ops.cpu.compiling import in_threads
from torchsv.ops.operator import Operator
from torchsv.ops.resampling import normalise, systematic

_PILOT_PARTICLES, _PILOT_ELEMENTS = 512, 20_000_000  # a pilot keeps all its days, so a long one has fewer particles
_DAMPING = (0.5,) * 6 + (0.25,) * 4  # of each pilot; full steps can overshoot, and then swing ever wider
_FEW = 10  # effective particles, which are too few to give a covariance
_LARGEST_CHANGE = 2.0  # of a mean, in sds of its cloud, beyond which the pilot has no particles
_BATCH_ELEMENTS, _STRETCH_ELEMENTS = 1_000_000, 60_000  # the noise of a stretch of days stays in the cache
_LONGEST_ROTA = 32  # days, over which filters take turns at shared noise
_PATH_STRETCH = 64  # days; one filter alone would spend shorter ones in Python
_THREAD_PARTICLES = 20_000


def _advance(
    roots: Tensor,
    weights: Tensor,
    matrix: Tensor,
    factor: Tensor,
    y: Tensor,
    twists: Tensor,
    noise: Tensor,
    uniforms: Tensor,
    keep: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Advance B filters by D days. Each resamples when its effective size is under half of its N particles.

    Args:
        roots, weights: Each particle's L, `(B, p, p, N)`, and its weight, `(B, N)`.
        matrix, factor: M and C, `(B, p, p)`.
        twists: For each day, the slope of the day before, its own slope, and its shift, `(D, 3, p, p)`.
        noise: E before its shift, `(D, G, K, p, N)`. On day t, filter b takes `noise[(t + b) % D, b % G]`.
        uniforms: For systematic resampling, `(D, B, 1)`.

    Returns:
        The roots, weights and ancestors of each day if `keep`, and else of the last; and the days' log likelihood.
    """
    kept: list[tuple[Tensor, Tensor, Tensor]] = []
    (count, size, _, particles), total = roots.shape, torch.zeros_like(uniforms[0, :, 0])
    spare, filters = (0, noise.shape[2] - size), torch.arange(count, device=y.device)
    for t, (value, (before, slope, shift), uniform) in enumerate(zip(y, twists, uniforms, strict=True)):
        shocks = noise[(t + filters) % len(y), filters % noise.shape[1]].transpose(1, 3)
        due = weights.square().sum(-1, keepdim=True) > 2 / particles
        ancestors = systematic(weights, uniform, due)
        old = roots.gather(-1, ancestors[:, None, None].expand_as(roots)).movedim(-1, 1)
        emission = RootNormal(pad(matrix[:, None] @ old, spare) + factor[:, None] @ (shocks + pad(shift, spare)))
        new = (emission.root @ torch.stack(emission.condition(torch.zeros_like(value)).directions, -1)).tril()
        tilt = (slope * new - before * old - shift * (shocks[..., :size] + shift / 2)).sum((-2, -1))
        score = tilt + emission.marginal_log_prob(value.nan_to_num(), ~value.isnan())
        _, weights, log_increment, _ = normalise(torch.where(due, -math.log(particles), weights.log()) + score)
        roots, total = new.movedim(1, -1), total + log_increment[:, 0]
        kept = [*(kept if keep else ()), (roots, weights, ancestors)]
    roots, weights, ancestors = map(torch.stack, zip(*kept, strict=True))
    return roots, weights, ancestors, total


def _advance_on_cpu(*arguments: Any) -> tuple[Tensor, ...]:
    *given, keep = arguments
    arrays = tuple(np.ascontiguousarray(tensor.numpy(), np.float64) for tensor in given)
    kernel, (roots, weights, _, _, y, *_) = import_module("torchsv.ops.cpu.wishart.filter").advance, arrays
    count, shape = len(roots), (len(y) if keep else 1, *weights.shape)
    out = np.empty((shape[0], *roots.shape)), np.empty(shape), np.empty(shape, np.int64), np.zeros(count)
    least = 1 + _THREAD_PARTICLES // (len(y) * weights.shape[-1])
    in_threads(lambda rows: kernel(arrays, *rows.indices(count)[:2], out), count, least=least)
    new_roots, new_weights, ancestors, total = map(torch.from_numpy, out)
    return new_roots.to(given[0].dtype), new_weights.to(given[0].dtype), ancestors, total


advance = Operator("wishart_filter", _advance, _advance_on_cpu)


class _Days(NamedTuple):
    noise: Tensor
    roots: Tensor
    weights: Tensor
    ancestors: Tensor
    log_likelihood: Tensor


@dataclass(frozen=True)
class TwistedFilter:
    """Estimates `log p(y | M, Sigma)`. Its filters run on the device of the parameters that it is given.

    Attributes:
        y: The returns, `(T, p)`, with NaN where one is missing.
        start: The factor of a column's covariance on the first day.
        slopes, shifts: `(T, p, p)`. If they are zero, this is the bootstrap filter.
    """

    y: Tensor
    order: int
    start: Tensor
    slopes: Tensor
    shifts: Tensor

    @classmethod
    def untwisted(cls, y: Tensor, order: int, start_covariance: Tensor) -> TwistedFilter:
        zeros = y.new_zeros(len(y), *start_covariance.shape)
        return cls(y, order, cholesky(start_covariance), zeros, zeros)

    def __call__(self, params: Params, particles: int, *, shared_noise: bool = False) -> Tensor:
        """Return the log of an unbiased estimate for each of the parameters, `(B, p, p)`, in float64.

        With `shared_noise`, filters use the same normal draws, which are otherwise most of the cost. They use them on
        different days, so their estimates are nearly independent, but not quite.
        """
        batches = -(-params["M"].numel() * particles // _BATCH_ELEMENTS)
        logs = []
        for matrix, covariance in zip(params["M"].chunk(batches), params["Sigma"].chunk(batches), strict=True):
            stretches = self._run(matrix, covariance, particles, 1 if shared_noise else len(matrix), keep=False)
            logs.append(torch.stack([done.log_likelihood for done in stretches]).sum(0))
        return torch.cat(logs).nan_to_num(-math.inf, -math.inf, -math.inf)

    def with_path(self, params: Params, particles: int) -> tuple[Tensor, Tensor]:
        """Return the log of an estimate at one set of parameters, and a path `(T, K p)` drawn by its weights."""
        matrix, covariance = params["M"], params["Sigma"]
        stretches = list(self._run(matrix[None], covariance[None], particles, 1, keep=True, days=_PATH_STRETCH))
        (noise, roots), spare = _lineage(stretches), (0, self.order - len(matrix))
        shocks = noise + pad(self.shifts.to(matrix), spare)
        first = self.start.to(matrix) @ shocks[:1]
        later = pad(matrix @ roots[:-1], spare) + cholesky(covariance) @ shocks[1:]
        log_likelihood = torch.stack([done.log_likelihood for done in stretches]).sum()
        path = turned_back(torch.cat([first, later]))
        return log_likelihood.nan_to_num(-math.inf, -math.inf, -math.inf), path.mT.flatten(1)

    def fitted(self, params: Params) -> TwistedFilter:
        """Return the filter with a twist that suits one set of parameters, each `(p, p)`."""
        found = self
        for damping in _DAMPING:
            found = found.improved(params, damping)
        return found

    def improved(self, params: Params, damping: float = 1.0) -> TwistedFilter:
        """Run a pilot. Then, from the last day back, move each day's mean of L to where the next day wants it.

        The next day wants it at the mean of its particles' parents. A change of slope moves the mean by the cloud's
        covariance times that change. A day's shift becomes the weighted mean of its E. Both go only the share
        `damping` of the way.
        """
        (days, size), matrix = self.y.shape, params["M"]
        particles = max(100, min(_PILOT_PARTICLES, _PILOT_ELEMENTS // (days * size**2)))
        rows, columns = torch.tril_indices(size, size, device=matrix.device)
        kept = [
            (done.roots[:, 0, rows, columns], done.weights[:, 0], done.ancestors[:, 0], done.noise[:, 0, :size].clone())
            for done in self._run(matrix[None], params["Sigma"][None], particles, 1, keep=True)
        ]
        entries, weights, ancestors, noise = map(torch.cat, zip(*kept, strict=True))
        entries -= entries @ weights[..., None]
        spread = weights.lerp(weights.new_full((), 1 / particles), (_FEW * weights.square().sum(-1, True)).clamp_max(1))
        root = cholesky((entries * spread[:, None]) @ entries.mT)
        whiten = solve_lower(root, identity(len(rows), root)).nan_to_num(0, 0, 0)
        white = whiten @ entries
        # Under a small change of slope, the weights are these rows times (1, change).
        weighted = (torch.cat([torch.ones_like(white[:, :1]), white], 1) * weights[:, None]).mT
        parents = white[:-1].gather(-1, ancestors[1:, None].expand(-1, len(rows), -1)) @ weighted[1:]
        changes = [white.new_zeros(len(rows))]
        for mean, gain in zip(parents[:, :, 0].flip(0), parents[:, :, 1:].flip(0), strict=True):
            changes.append(torch.addmv(mean, gain, changes[-1]).clamp_(-_LARGEST_CHANGE, _LARGEST_CHANGE))
        change = torch.stack(changes[::-1])[..., None]
        mean_noise = (noise.flatten(1, 2) @ weighted @ pad(change, (0, 0, 1, 0), value=1.0)).view(days, size, size).mT
        slopes = self.slopes.to(matrix, copy=True)
        slopes[:, rows, columns] += damping * (whiten.mT @ change)[..., 0].nan_to_num(0, 0, 0)
        shifts = self.shifts + damping * mean_noise.nan_to_num(0, 0, 0).to(self.y)
        return replace(self, slopes=slopes.to(self.y), shifts=shifts)

    def _run(
        self, matrix: Tensor, covariance: Tensor, particles: int, sets: int, *, keep: bool, days: int = 1
    ) -> Iterator[_Days]:
        """Yield stretches of at least so many `days`, of a batch of filters that share `sets` of normal draws."""
        (count, size, _), factor = matrix.shape, cholesky(covariance)
        y, start, slopes, shifts = (tensor.to(matrix) for tensor in (self.y, self.start, self.slopes, self.shifts))
        twists = torch.stack([slopes.roll(1, 0), slopes, shifts], 1)  # the last slope is zero
        roots, weights = matrix.new_zeros(count, size, size, particles), matrix.new_ones(count, particles) / particles
        uniforms = torch.rand(len(y), count, 1, dtype=torch.float64, device=y.device)
        shape = self.order, size, particles
        length = max(_STRETCH_ELEMENTS // (sets * math.prod(shape)), min(count // sets, _LONGEST_ROTA), days)
        for first, last in pairwise([0, *range(1, len(y), length), len(y)]):
            # The first day has no others with which to take turns, so there each filter has its own draws.
            rows, noise = slice(first, last), standard_normal((last - first, sets if first else count, *shape), matrix)
            moves = matrix, factor if first else start.expand_as(factor)
            done = _Days(noise, *advance(roots, weights, *moves, y[rows], twists[rows], noise, uniforms[rows], keep))
            roots, weights = done.roots[-1], done.weights[-1]
            yield done


def _lineage(stretches: list[_Days]) -> tuple[Tensor, Tensor]:
    """Draw a last particle of one filter. Return its ancestors' E before the shift, `(T, p, K)`, and L, `(T, p, p)`."""
    cumulative = stretches[-1].weights[-1, 0].cumsum(0)
    index, noise, roots = int((cumulative[:-1] < torch.rand_like(cumulative[0])).sum()), [], []
    for done in reversed(stretches):
        chosen = []
        for parents in done.ancestors[:, 0].numpy(force=True)[::-1]:
            chosen.append(index)
            index = int(parents[index])
        days = range(len(chosen))
        noise.append(done.noise[days, 0, :, :, chosen[::-1]].mT)
        roots.append(done.roots[days, 0, :, :, chosen[::-1]])
    return torch.cat(noise[::-1]), torch.cat(roots[::-1])
