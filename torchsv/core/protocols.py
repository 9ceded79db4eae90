"""Optional methods through which a model helps an algorithm. None of them changes the model's density.

A model takes part by defining the methods of a protocol. It need not inherit from it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor
from torch.distributions import Distribution

from torchsv.core.data import Context, Data
from torchsv.core.model import Params, StateSpaceModel


class Autoregression(NamedTuple):
    """The first `k` coordinates of the state as independent AR(1) series. Fields broadcast to `(..., k)`.

        x[t+1] = mean + persistence (x[t] - mean) + leverage shock[t] + N(0, variance - leverage^2)

    It shapes proposals and changes of variables, which are then corrected against the true density. So it may be
    approximate: independent draws of any distribution can pose as a series with zero persistence.

    Attributes:
        mean, persistence: Each series' stationary mean and autoregressive coefficient.
        variance: The variance of its whole innovation, with the part that leverage explains.
        leverage: The coefficient of the observation's standardised shock, which the model's method `shocks` gives.
        bias, measurement_precision: For a series that the model's method `measurements` observes, as
            `measurement[t] = bias + x[t] + N(0, 1 / measurement_precision)`. The precision of the others is zero.
    """

    mean: Tensor
    persistence: Tensor
    variance: Tensor
    leverage: Tensor | None = None
    bias: Tensor | None = None
    measurement_precision: Tensor | None = None


class GaussianLatents(Protocol):
    """A model whose state opens with AR(1) series, which twisted proposals and HMC on the path require."""

    def autoregression(self, params: Params) -> Autoregression:
        """Return the dynamics of those series. `params` are broadcast, as in the densities."""


class CommonSeries(NamedTuple):
    """The `r` series of an `Autoregression` that are added to the others before any observation sees them.

        signal[t] = x[t] + loadings x[t, columns]

    Any measurements are of that signal. Like the autoregression, this may be approximate.

    Attributes:
        columns: Where the common series are among the `k`, as a slice with a start and a stop.
        loadings: Constants, `(k, r)`, with zeros in the rows of the common series themselves.
        names: What a fit's tables and figures call them. By default they are numbered.
    """

    columns: slice
    loadings: Tensor
    names: tuple[str, ...] = ()


class Coupled(Protocol):
    """A model with a few common series. The posterior ties them to all others, and approximations then do so too."""

    def common_series(self) -> CommonSeries | None:
        """Return the common series, or None if there are none."""


class Leveraged(Protocol):
    """A model whose `Autoregression` has `leverage`, and which must therefore give the shocks."""

    def shocks(self, params: Params, path: Tensor, data: Data) -> Tensor:
        """Return each time step's standardised shock to each series, `(*batch, T, k)`; zero where there is none."""


class Measured(Protocol):
    """A model whose `Autoregression` has a `measurement_precision`, and which must give the measurements."""

    def measurements(self, data: Data) -> Tensor:
        """Return the measurements of the series, `(*batch, T, k)`, with NaN where there is none."""


class Chart(GaussianLatents, Protocol):
    """A model's posterior in other coordinates, as a model of its own whose whole state is nearly autoregressive.

    It has the same parameters and observations, and its density is the first model's times the Jacobian.
    """

    def from_model(self, params: Params, path: Tensor, data: Data) -> Tensor:
        """Return the model's path `(*batch, T, d)` in these coordinates."""

    def to_model(self, params: Params, path: Tensor, data: Data) -> Tensor:
        """Return a path in these coordinates as the model's own."""

    def for_sites(self) -> StateSpaceModel:
        """Return the model to which a Gaussian approximation is fitted: this one, or one that is close to it."""

    def for_hmc(self) -> "Chart":
        """Return this chart, or one for HMC alone, which has only a density of whole paths and is compiled already."""

    def for_filters(self) -> "Chart":
        """Return this chart, or another one, which states its densities step by step."""

    def stretch_parameter(
        self, name: str, value: Tensor, params: Params, *, inverse: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Map a matrix parameter's support onto itself, after its usual bijection. Return the log Jacobian too.

        The map may read the `params` that were declared before this one.
        """


class Charted(Protocol):
    """A model whose path HMC and twisted filters can handle only in other coordinates."""

    def gaussian_chart(self, data: Data) -> Chart | None:
        """Return the chart, or None if there is none. It may be tuned to `data`, and is exact for any."""


class Stiff(Protocol):
    """A model that knows when its posterior is far from its Gaussian approximation."""

    def is_stiff(self, data: Data) -> bool:
        """Return whether HMC should by default take long trajectories, with an integrator of the fourth order."""


class Guided(Protocol):
    """A model with proposals of its own, for the guided and auxiliary filters. Any of the three may be left out.

    The guided filter needs `proposal`, and the auxiliary one `look_ahead`. The weights correct for all of them.
    """

    def initial_proposal(self, params: Params, y: Tensor, context: Context) -> Distribution:
        """Return the distribution from which to draw the first state, given its observation `y`."""

    def proposal(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Distribution:
        """Return the distribution from which to draw a state, given its observation and the state `x` before it."""

    def look_ahead(self, params: Params, x: Tensor, y: Tensor, context: Context) -> Tensor:
        """Return a finite guess at `log p(y | x)`, `(*batch, N)`, for the states `x` one step before `y`."""


class Guessing(Protocol):
    """A model that gives chains and approximations a start near the posterior, which the prior may be far from."""

    def guess(self, data: Data) -> tuple[dict[str, Tensor], Tensor]:
        """Return rough parameters and a rough path `(*batch, T, d)`, such as smoothed observations."""


class GibbsUpdates(Protocol):
    """A model with parameter updates of its own. Particle Gibbs gives the other parameters a generic one."""

    def gibbs_parameters(self, data: Data) -> set[str]:
        """Return the names that `gibbs_update` moves, given the present priors and these data."""

    def gibbs_update(self, params: Params, path: Tensor, data: Data) -> dict[str, Tensor]:
        """Return all parameters, after a move that keeps fixed values and leaves p(params | path, y) invariant."""


class Innovations(Protocol):
    """A path written as a function of the parameters and of `u`, `(chains, d, T)`, which is nearly standard normal.

    The density of `u` may be softened, where the exact one has spikes that would break a trajectory.

    Attributes:
        integrate: None, or `mcmc.integrators.split_leapfrog` on the softened posterior as compiled code. It takes
            `theta`, `u`, their two momenta, the metric's root, the step sizes and the number of steps. It returns
            the fields of the `mcmc.target.Point` at the end, and then the momenta.
    """

    integrate: Callable[..., tuple[Tensor, ...]] | None

    def from_path(self, params: Params, path: Tensor) -> Tensor:
        """Return the `u` of a path."""

    def log_density(self, params: Params, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the softened `log p(u, y | params)`, and the path."""

    def log_correction(self, path: Tensor) -> Tensor:
        """Return the exact log density less the softened one, which must not depend on the parameters."""


class Innovated(Protocol):
    """A model with no `Autoregression`, which opens HMC by a change of variables of its own."""

    def innovations(self, data: Data, softness: float) -> Innovations | None:
        """Return that change of variables, or None. At zero `softness` its density is exact; warm-up starts at one."""


class Filtered(Protocol):
    """A model with a particle filter of its own, which the evidence takes in place of the general one."""

    def likelihood_filter(self, params: Params, data: Data) -> Callable[[Params, int], Tensor] | None:
        """Return a filter that is tuned to one set of `params`, or None if there is none.

        It takes a batch of parameters, on any device, and a number of particles. It returns the logs of
        independent, unbiased estimates of their likelihoods.
        """


class Marginalised(Filtered, Protocol):
    """A `Filtered` model that opens the sampler `independent-pmmh`.

    Its filter also has `with_path(params, particles)`, which takes one set of parameters. That returns the log of an
    estimate, and a path `(T, d)` that is drawn by the filter's final weights.
    """

    def rough_posterior(self, data: Data) -> Callable[[int], Params] | None:
        """Return a function that gives so many rough posterior draws, or None if the sampler does not suit."""


class Staged(Protocol):
    """A model that is estimated in two stages, the first of which fits a simpler model."""

    def first_stage(self, y: Tensor) -> tuple[StateSpaceModel, Tensor]:
        """Return the simpler model and its observations."""

    def adopt_first_stage(self, y: Tensor, params: Params, path: Tensor) -> None:
        """Take what is needed from the first stage's posterior means."""
