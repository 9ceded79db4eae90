"""The Gaussian filters of a large state. Its series are independent normals, and the parameters stay as fitted.

A model of this size has hundreds or thousands of parameters. A shift towards the likeliest of a few dozen draws would
move them along those draws alone, which is nearly all noise, and the draws would thin out within days. So the draws
keep their places and equal weights, and each one's states learn.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchsv.approx.diagonal_filter import DiagonalBelief, mirrored_points
from torchsv.approx.gaussian_filter import Belief
from torchsv.evaluation.tracking.gaussian import GaussianFilters


class DiagonalFilters(GaussianFilters):
    """M equally weighted draws of the parameters, each with independent normals for the series of the state."""

    learns = False

    @staticmethod
    def _root_of(deviations: Tensor) -> Tensor:
        return deviations.square().mean(0).sqrt()

    @staticmethod
    def _belief(parts: list[Any]) -> Belief:
        mean, root, carry = parts
        # Some stored runs of this size hold the root of a whole covariance matrix.
        return DiagonalBelief(mean, root if root.ndim == mean.ndim else root.norm(dim=-1), carry)

    def _points(self) -> Tensor:
        return mirrored_points(self.belief.mean)
