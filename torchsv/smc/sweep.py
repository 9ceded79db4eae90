"""One sweep of conditional SMC: the engine's step, with particle 0 pinned to the reference path."""

from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.data import Data
from torchsv.core.distributions import observed_log_prob
from torchsv.core.model import Params, StateSpaceModel
from torchsv.errors import SettingsError
from torchsv.ops.operator import runs_eagerly
from torchsv.smc.backward import backward_weights
from torchsv.smc.blocks import Blocks
from torchsv.smc.cloud import Cloud, Generation, Weights
from torchsv.smc.day import Day, Inputs, log_transition
from torchsv.smc.feynman_kac import FeynmanKac
from torchsv.smc.genealogy import trace
from torchsv.smc.loop import scan_in_pieces
from torchsv.smc.proposals import Proposal
from torchsv.smc.resampling import Resampler, multinomial
from torchsv.smc.selection import Parents, Selection, offspring_log_weights
from torchsv.smc.step import step


class ConditionalFeynmanKac(FeynmanKac):
    """Puts the reference in the place of particle 0, and holds the coordinates that are not `free` at its values."""

    def __init__(
        self, model: StateSpaceModel, params: Params, shape: Sequence[int], proposal: Proposal, free: Tensor | None
    ) -> None:
        super().__init__(model, params, shape, proposal)
        self.params, self.free = model.broadcast(params, 2), free  # the blocks are one more dimension

    def draw(self, day: Day, distribution: Distribution) -> Tensor:
        reference = _reference(day)
        if distribution.event_shape != reference.shape[-1:]:
            sizes = reference.shape[-1], distribution.event_shape[-1]
            raise SettingsError("The path has {} coordinates, but the model's state has {}.".format(*sizes))
        x = super().draw(day, distribution)
        if runs_eagerly(x) and 0 not in x.stride():  # a distribution without noise returns a view of its argument
            x[..., :1, :] = reference
        else:
            x = torch.where(torch.arange(x.shape[-2], device=x.device) > 0, x.mT, reference.mT).mT
        return x if self.free is None else torch.where(self.free, x, reference)

    def log_ratio(self, day: Day, distribution: Distribution, x: Tensor, look_ahead: Tensor | None) -> Tensor | None:
        if self.free is None:
            return super().log_ratio(day, distribution, x, look_ahead)
        proposed = observed_log_prob(distribution, torch.where(self.free, x, torch.nan), complete=False)
        return log_transition(day, x) - proposed


class ConditionalSelection(Selection):
    """Gives the reference its own parent, or with ancestor sampling a new one, and resamples the others given it."""

    def __init__(self, resampler: Resampler, ess_threshold: float, ancestor_sampling: bool) -> None:
        super().__init__(resampler, ess_threshold)
        self.ancestor_sampling = ancestor_sampling

    def log_future(self, day: Day) -> Tensor:
        """Return the log density of the rest of the reference given each parent, up to a constant, `(*batch, N)`."""
        return log_transition(day, _reference(day))

    def resample(self, parents: Parents) -> tuple[Tensor, Tensor | float]:
        if not self.ancestor_sampling:
            first = torch.zeros_like(parents.due, dtype=torch.long)
            ancestors = self.resampler._where_due(parents.chances.values, parents.due, first)
            return ancestors, offspring_log_weights(parents, ancestors)
        backward = backward_weights(parents.weights.log, self.log_future(parents.day))
        ancestors = self.resampler._where_due(parents.chances.values, parents.due, multinomial(backward.values, 1))
        # Adding zero passes a NaN on to the weights, where it is reported after the loop.
        return ancestors, offspring_log_weights(parents, ancestors) + 0 * backward.ess


class Sweep:
    """One pass forward over all blocks at once, and one back along the chosen lineages."""

    feynman_kac: type[ConditionalFeynmanKac] = ConditionalFeynmanKac

    def __init__(
        self,
        model: StateSpaceModel,
        params: Params,
        data: Data,
        path: Tensor,
        blocks: Blocks,
        proposal: Proposal,
        particles: int,
        free: Tensor | None,
    ) -> None:
        self.model, self.params, self.data, self.path = model, params, data, path
        self.blocks, self.proposal, self.particles, self.free = blocks, proposal, particles, free
        self.fk = self._feynman_kac(len(blocks))

    def run(self, selection: ConditionalSelection, *, compile: bool) -> tuple[Tensor, Tensor]:
        """Return the new path, and the effective sample size at each time step, `(*batch, T)`, zero where fixed."""
        blocks = self.blocks

        def body(previous: Generation, index: Any) -> tuple[Generation, Sequence[Tensor]]:
            outcome = step(self.fk, selection, previous, self._inputs(blocks.rows[index], blocks.active[index]))
            assert outcome.parents is not None and outcome.ancestors is not None
            return outcome.generation, (outcome.generation.particles, outcome.ancestors, outcome.parents.chances.ess)

        first = self._open()
        last, history = scan_in_pieces(body, first, range(1, blocks.steps), compile=compile)
        later, ancestors, selection_ess = history or ([], [], [])
        particles = [first.particles[None], *later]
        weights = self._close(last, particles)
        states = trace(particles, ancestors, multinomial(weights.values, 1))
        # A step's figure is what its block saw when it selected for the next step, or else when it closed.
        ess = torch.cat([*selection_ess, weights.ess[None]])
        goes_on = torch.cat([blocks.active[1:], torch.zeros_like(blocks.active[:1])])
        ess = torch.where(goes_on.view(len(ess), *[1] * (ess.ndim - 3), -1, 1), ess, weights.ess)
        return blocks.by_time(states, self.path), blocks.by_time(ess, 0.0)[..., 0]

    def _open(self) -> Generation:
        """Take each block's first step: from the initial distribution at time 0, or else from a fixed state."""
        rows, pieces = self.blocks.rows[0], []
        if self.blocks.head:
            pieces.append(step(self._feynman_kac(1), None, None, self._inputs(rows[:1])).generation)
            rows = rows[1:]
        if len(rows):
            fk, before = self._feynman_kac(len(rows)), self._inputs(rows - 1)
            assert before.reference is not None
            fixed = Cloud(before.reference, self.path.new_zeros(fk.shape), self._carry(before, before.reference))
            parents = Generation.of(fixed._replace(particles=fixed.particles.expand(*fk.shape, -1)))
            pieces.append(step(fk, None, parents, self._inputs(rows)).generation)
        return pieces[0] if len(pieces) == 1 else _side_by_side(*pieces)

    def _close(self, last: Generation, particles: Sequence[Tensor]) -> Weights:
        """Weigh each block's last particles by the transition to the fixed state that follows them."""
        blocks = self.blocks
        if blocks.head == blocks.length:
            return last.weights
        if 0 < blocks.head < blocks.steps:  # the first block ended early, and its particles have drifted since
            x = next(islice(chain.from_iterable(particles), blocks.head - 1, None))[..., :1, :, :]
            carry = self._carry(self._inputs(blocks.rows[-1, :1]), x)
            if carry is not None and last.carry is not None:
                carry = _join(carry, last.carry[..., 1:, :, :], x.shape[:-3], self.particles)
            last = Generation(torch.cat([x.mT, last.particles[..., 1:, :, :].mT], -3).mT, last.weights, carry)
        day = self.fk.day(self._inputs(blocks.ends.clamp_max(blocks.length - 1)), last)
        closing = torch.where((blocks.ends < blocks.length)[:, None], log_transition(day, _reference(day)), 0)
        return backward_weights(last.weights.log, closing)

    def _feynman_kac(self, blocks: int) -> ConditionalFeynmanKac:
        shape = (*self.path.shape[:-2], blocks, self.particles)
        return self.feynman_kac(self.model, self.params, shape, self.proposal, self.free)

    def _inputs(self, rows: Tensor, active: Tensor | None = None) -> Inputs:
        return Inputs.at(self.data, rows, active, self.path[..., rows, None, :])

    def _carry(self, inputs: Inputs, x: Tensor) -> Tensor | None:
        return self.model.carry(self.fk.params, x, inputs.y, inputs.context)


def _reference(day: Day) -> Tensor:
    assert day.inputs.reference is not None
    return day.inputs.reference


def _side_by_side(head: Generation, rest: Generation) -> Generation:
    """Join the first block and the others along the dimension of blocks."""
    batch, count = head.particles.shape[:-3], head.particles.shape[-2]
    weights = Weights(*(torch.cat(pair, -2) for pair in zip(head.weights, rest.weights, strict=True)))
    carry = None
    if head.carry is not None and rest.carry is not None:
        carry = _join(head.carry, rest.carry.expand(*rest.particles.shape[:-1], -1), batch, count)
    return Generation(_join(head.particles, rest.particles, batch, count), weights, carry)


def _join(head: Tensor, rest: Tensor, batch: Sequence[int], count: int) -> Tensor:
    """Put one block's values before the others', `(*batch, B, N, n)`, with the particles last in memory."""
    return torch.cat([head.expand(*batch, 1, count, -1).mT, rest.expand(*batch, -1, count, -1).mT], -3).mT
