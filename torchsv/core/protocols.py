"""What an algorithm may exploit in a model. Each is optional, and none changes the model's density."""

from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from torchsv.core.data import Data
from torchsv.core.model import Params, StateSpaceModel


class Autoregression(NamedTuple):
    """The first `k` coordinates of the state as independent AR(1) series. Fields broadcast to `(..., k)`.

        x[t+1] = mean + persistence (x[t] - mean) + leverage shock[t] + N(0, variance - leverage^2)

    It shapes proposals and changes of variables, which are then corrected against the true density. So it
    may be approximate: a log Student scale is a series with zero persistence and its own mean and variance.

    A series may also be measured, as `measurement[t] = bias + x[t] + N(0, 1 / measurement_precision)`.
    """

    mean: Tensor
    persistence: Tensor
    variance: Tensor
    leverage: Tensor | None = None
    bias: Tensor | None = None
    measurement_precision: Tensor | None = None  # zero for series that are not measured


@runtime_checkable
class GaussianLatents(Protocol):
    """Opens twisted proposals, transport HMC and the interweaved parameter step."""

    def autoregression(self, params: Params) -> Autoregression:
        """`params` are broadcast, as in the densities."""


@runtime_checkable
class Leveraged(Protocol):
    """Needed when `Autoregression.leverage` is given."""

    def shocks(self, params: Params, path: Tensor, data: Data) -> Tensor:
        """Each day's standardised shock to each series, `(*batch, T, k)`; zero where there is none."""


@runtime_checkable
class Measured(Protocol):
    """Needed when `Autoregression.measurement_precision` is given."""

    def measurements(self, data: Data) -> Tensor:
        """`(*batch, T, k)`, NaN where a series is not measured."""


@runtime_checkable
class Guessing(Protocol):
    """Starts chains and approximations near the posterior, where the prior's centre is far from it."""

    def guess(self, data: Data) -> tuple[dict[str, Tensor], Tensor]:
        """Rough parameters and a rough path `(*batch, T, d)`, such as smoothed log squared returns."""


@runtime_checkable
class GibbsUpdates(Protocol):
    """A model's own parameter updates. Particle Gibbs gives the other parameters a generic one."""

    def gibbs_parameters(self, data: Data) -> set[str]:
        """The names that `gibbs_update` moves, given the present priors and these data."""

    def gibbs_update(self, params: Params, path: Tensor, data: Data) -> dict[str, Tensor]:
        """All parameters, after a move that leaves p(params | path, y) invariant and fixed values alone."""


@runtime_checkable
class Staged(Protocol):
    """A model that is estimated in two stages, the first of which fits a simpler model."""

    def first_stage(self, y: Tensor) -> tuple[StateSpaceModel, Tensor]:
        """The simpler model and its observations."""

    def adopt_first_stage(self, y: Tensor, params: Params, path: Tensor) -> None:
        """Take what is needed from the first stage's posterior means."""
