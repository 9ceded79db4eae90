"""Observations as the algorithms hold them, and the view of one time step that a model gets."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsv.core.devices import any_known
from torchsv.errors import DataError


@dataclass(frozen=True, slots=True)
class Context:
    """What a model may know about time step `t`. Every tensor broadcasts against states `(*batch, d)`.

    Attributes:
        t: The step's index from zero, `(..., 1)`. Time blocks and the log joint density pass many steps at once.
        previous: The observation at `t - 1`, `(..., m)`: NaN where missing, and zero before the first.
        covariates: Row `t` of the covariates, `(..., k)`, which must be known before the observation at `t`.
        carry: What `StateSpaceModel.carry` returned at `t - 1`.
        complete: Whether no observation is missing, so that a model may skip its masking.
    """

    t: Tensor
    previous: Tensor
    covariates: Tensor | None = None
    carry: Tensor | None = None
    complete: bool = True

    def with_carry(self, carry: Tensor | None) -> Context:
        """Return the same context with another carry."""
        return Context(self.t, self.previous, self.covariates, carry, self.complete)


class Data:
    """Observations `y`, `(*batch, T, m)` with NaN for missing, and optional covariates `(*batch, T, k)`.

    `first_day` and `before` (the row before the first, `(*batch, m)`) let a series continue an earlier one.
    """

    def __init__(self, y: Any, covariates: Any = None, *, first_day: int = 0, before: Tensor | None = None) -> None:
        self.y = _as_rows(y, "observations")
        self.covariates = None if covariates is None else _as_rows(covariates, "covariates").to(self.y)
        self.first_day = first_day
        self.before = None if before is None else before.to(self.y)
        if self.covariates is not None and self.covariates.shape[-2] != len(self):
            raise DataError(f"The covariates have {self.covariates.shape[-2]} rows for {len(self)} observations.")
        self._t = torch.arange(first_day, first_day + len(self), device=self.y.device)[:, None]
        first = torch.zeros_like(self.y[..., :1, :])
        first = first if self.before is None else first + self.before[..., None, :]
        self._previous = torch.cat([first, self.y[..., :-1, :].expand(*first.shape[:-2], -1, -1)], dim=-2)
        self._by_step: list[Tensor] = []
        missing = any_known(self.y.isnan())
        if missing is False and self.before is not None:
            missing = any_known(self.before.isnan())
        self.complete = self.y.is_meta or missing is False  # while tracing, any entry may be missing
        if any_known(self.y.isinf()):
            raise DataError(f"The observation of time step {_first_row(self.y.isinf())} is infinite.")
        if self.covariates is not None and any_known(~self.covariates.isfinite()):
            raise DataError(
                f"A covariate of time step {_first_row(~self.covariates.isfinite())} is missing or infinite."
            )

    def __len__(self) -> int:
        return self.y.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape to which the observations and the covariates broadcast."""
        if self.covariates is None:
            return self.y.shape[:-2]
        return torch.broadcast_shapes(self.y.shape[:-2], self.covariates.shape[:-2])

    def to(self, like: Tensor) -> Data:
        """Return the same data with the dtype and device of `like`."""
        if self.y.dtype == like.dtype and self.y.device == like.device:
            return self
        moved = Data(self.y.to(like), self.covariates, first_day=self.first_day, before=self.before)
        moved.complete = self.complete
        return moved

    def days(self, start: int, stop: int) -> Data:
        """Return the rows from `start` up to `stop`, which keep their place in time."""
        covariates = None if self.covariates is None else self.covariates[..., start:stop, :]
        before = self._previous[..., start, :]
        return Data(self.y[..., start:stop, :], covariates, first_day=self.first_day + start, before=before)

    def _days_with_same_carry(self, start: int, stop: int) -> Data:
        """Return `days`, which count as `complete` only if all these data do.

        A model's carry may be wider where observations are missing. Over these days it is as wide as over the whole.
        """
        part = self.days(start, stop)
        part.complete = self.complete
        return part

    def at(self, rows: int | slice | Tensor, *, particles: bool = False) -> tuple[Tensor, Context]:
        """Return the observations of some rows, `(*batch, *rows, m)`, and their `Context`.

        With `particles`, one more dimension of size one stands before the last.
        """
        if particles and type(rows) is int:  # a filter's every step, so it skips the general indexing
            if not self._by_step:
                with torch.enable_grad():  # the views are kept, and a later step may need gradients through them
                    self._by_step = [part[..., None, :].movedim(-3, 0) for part in self._tensors() if part is not None]
            y, t, previous, *known = [steps[rows] for steps in self._by_step]
            return y, Context(t, previous, known[0] if known else None, None, self.complete)
        index = (..., rows, None, slice(None)) if particles else (..., rows, slice(None))
        covariates = None if self.covariates is None else self.covariates[index]
        return self.y[index], Context(self._t[index], self._previous[index], covariates, None, self.complete)

    def _tensors(self) -> tuple[Any, ...]:
        """Return all that a model can read of these data, for use as the arguments of compiled code."""
        return self.y, self._t, self._previous, self.covariates

    def _with_tensors(self, tensors: tuple[Any, ...]) -> Data:
        """Return data like these that hold `tensors`, without the checks, which read values on the host."""
        data = copy.copy(self)
        data._by_step = []
        data.y, data._t, data._previous, data.covariates = tensors
        return data


def _as_rows(values: Any, what: str) -> Tensor:
    rows = values if isinstance(values, Tensor) else torch.tensor(np.array(values, dtype=np.float64, order="C"))
    if not rows.is_floating_point():
        rows = rows.double()
    if rows.ndim == 1:
        rows = rows[:, None]
    if rows.ndim == 0 or rows.shape[-2] == 0:
        raise DataError(f"The {what} need the shape (..., time steps, series), but have {tuple(rows.shape)}.")
    return rows


def _first_row(flags: Tensor) -> int:
    return next(row for row in range(flags.shape[-2]) if any_known(flags[..., row, :]))
