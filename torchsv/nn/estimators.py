"""What resampling does to gradients. The engine's own step gives the consistent score."""

from typing import Any

import torch
from torch import Tensor

from torchsv.smc.cloud import Weights, weigh
from torchsv.smc.step import Stepper


class FivoStepper(Stepper):
    """No gradient passes through resampling (Maddison and others, 2017): biased, with low variance."""

    def resample(
        self, log_weights: Tensor, score: Tensor | None, weights: Weights | None
    ) -> tuple[Tensor | None, Tensor]:
        ancestors, due = self.ancestors(weigh(log_weights if score is None else log_weights + score))
        if ancestors is None:
            return None, log_weights
        fresh = self.even
        if score is not None:
            fresh = fresh + (log_weights + score).logsumexp(-1, keepdim=True) - score.gather(-1, ancestors)
        return ancestors, fresh if due is None else torch.where(due, fresh, log_weights)


class SoftStepper(Stepper):
    """Resamples from a mixture of the weights and the uniform (Karkus, Hsu and Lee, 2018): biased, but less so."""

    def __init__(self, *arguments: Any, softness: float) -> None:
        super().__init__(*arguments)
        self.softness = softness

    def resample(
        self, log_weights: Tensor, score: Tensor | None, weights: Weights | None
    ) -> tuple[Tensor | None, Tensor]:
        selection = log_weights if score is None else (log_weights + score).log_softmax(-1)
        chances = (1 - self.softness) * selection.exp() + self.softness / self.shape[-1]
        ancestors, due = self.ancestors(weigh(selection)._replace(relative=chances))
        if ancestors is None:
            return None, log_weights
        fresh = self.even + (log_weights - chances.log()).gather(-1, ancestors)
        return ancestors, fresh if due is None else torch.where(due, fresh, log_weights)
