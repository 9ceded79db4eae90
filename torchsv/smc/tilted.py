"""The model's own transition, tilted by `exp(linear x - precision x^2 / 2)`. The weights correct for it exactly.

With the tilt from `approx.twist` this is the twisted proposal. With that of the step's direct measurements alone,
it is the guided proposal of the models that have some.
"""

from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsv.approx.collective import CollectiveTilt
from torchsv.core.distributions import Concatenated, DiagonalNormal
from torchsv.smc.collective import CollectiveNormal, log_tilt
from torchsv.smc.day import Day
from torchsv.smc.proposals import Proposal


class Tilted(Proposal):
    """Tilts the first `k` coordinates of the state, by `linear` and `precision`, both `(*batch, T, k)`.

    For a model with common series, `collective` is a further tilt along the directions in which series act together.
    """

    _reads_observations = False

    def __init__(self, linear: Tensor, precision: Tensor, collective: CollectiveTilt | None = None) -> None:
        self.linear, self.precision, self.collective = linear.detach(), precision.detach(), collective

    def propose(self, day: Day) -> Distribution:
        head, others = self._split(day.prior)
        tilted = self._tilted(day, head)
        return Concatenated(tilted, *others) if others else tilted

    def look_ahead(self, day: Day) -> Tensor:
        head = self._split(day.prior)[0]
        linear, precision = self._tilt(day)
        variance = head.scale.square()
        shrink = 1 / (1 + variance * precision)
        constant = (shrink * variance * linear.square() + shrink.log()).sum(-1) / 2
        score = (head.loc * (head.loc * (-0.5 * shrink * precision) + shrink * linear)).sum(-1) + constant
        if self.collective is not None:
            score = score + self._tilted(day, head).log_normaliser
        return score.nan_to_num(-1e30, -1e30, -1e30)

    def log_ratio(self, day: Day, law: Distribution, x: Tensor, score: Tensor | None) -> Tensor | None:
        if type(day.prior) is not DiagonalNormal:
            return super().log_ratio(day, law, x, score)
        linear, precision = self._tilt(day)
        head = x[..., : linear.shape[-1]]
        normaliser = self.look_ahead(day) if score is None else score
        if self.collective is not None:
            normaliser = normaliser - log_tilt(_at(self.collective, day), head)
        return normaliser - (head * (head * (-0.5 * precision)).add_(linear)).sum(-1)

    def _tilted(self, day: Day, head: DiagonalNormal) -> Any:
        linear, precision = self._tilt(day)
        variance = head.scale.square()
        shrink = 1 / (1 + variance * precision)
        tilted = DiagonalNormal(head.loc * shrink + variance * linear * shrink, head.scale * shrink.sqrt())
        return tilted if self.collective is None else CollectiveNormal(tilted, _at(self.collective, day))

    def _tilt(self, day: Day) -> tuple[Tensor, Tensor]:
        return self.linear[..., day.row, None, :], self.precision[..., day.row, None, :]

    def _split(self, prior: Distribution) -> tuple[DiagonalNormal, list[Distribution]]:
        """Return independent normals with the moments of the tilted coordinates, and distributions for the others."""
        size = self.linear.shape[-1]
        if type(prior) is DiagonalNormal and prior.event_shape[0] == size:
            return prior, []
        parts = list(prior.parts) if isinstance(prior, Concatenated) else [prior]
        covered: list[Distribution] = []
        while sum(part.event_shape[0] for part in covered) < size:
            covered.append(parts.pop(0))
        head = Concatenated(*covered)
        loc, scale = head.mean, head.variance.sqrt()
        if loc.shape[-1] > size:
            parts.insert(0, DiagonalNormal(loc[..., size:], scale[..., size:]))
        return DiagonalNormal(loc[..., :size], scale[..., :size]), parts


def _at(collective: CollectiveTilt, day: Day) -> CollectiveTilt:
    return CollectiveTilt._make(field[..., day.row, None, :, :] for field in collective)
