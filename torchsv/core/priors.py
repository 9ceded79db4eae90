"""Priors written as plain data, as they stand in TOML files and in stored runs."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import constraints
from torch.distributions.utils import broadcast_all

from torchsv.core.distributions import LOG_2PI
from torchsv.core.element_priors import ByElement
from torchsv.core.matrices import Contraction, InverseWishart
from torchsv.core.pooled import Pooled
from torchsv.core.tied_diagonal import TiedDiagonal
from torchsv.errors import SettingsError, unknown_name

PriorSpec = Mapping[str, Any]
"""`{"family": "normal", "mean": 0, "variance": 100}`. A list gives one value per element."""


class _OnInterval(dist.Distribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    low: Tensor
    high: Tensor

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)


class ScaledBeta(_OnInterval):
    """A beta distribution stretched over (low, high)."""

    def __init__(self, a: Tensor, b: Tensor, low: Tensor, high: Tensor) -> None:
        self.a, self.b, self.low, self.high = broadcast_all(a, b, low, high)
        super().__init__(self.a.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> ScaledBeta:
        return ScaledBeta(self.a.expand(batch_shape), self.b, self.low, self.high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.lerp(self.low, self.high, dist.Beta(self.a, self.b).sample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        a, b = self.a, self.b
        constant = (a + b).lgamma() - a.lgamma() - b.lgamma() - (a + b - 1) * (self.high - self.low).log()
        density = (a - 1) * (value - self.low).log() + (b - 1) * (self.high - value).log() + constant
        return torch.where((value > self.low) & (value < self.high), density, -torch.inf)


class TruncatedNormal(_OnInterval):
    """A normal distribution cut to (low, high)."""

    def __init__(self, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> None:
        self.loc, self.scale, self.low, self.high = broadcast_all(loc, scale, low, high)
        self.below = torch.special.ndtr((self.low - self.loc) / self.scale)
        self.mass = torch.special.ndtr((self.high - self.loc) / self.scale) - self.below
        super().__init__(self.loc.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> TruncatedNormal:
        return TruncatedNormal(self.loc.expand(batch_shape), self.scale, self.low, self.high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        uniform = self.loc.new_empty(self._extended_shape(sample_shape)).uniform_()
        value = self.loc + self.scale * torch.special.ndtri(self.below + self.mass * uniform)
        return value.clamp(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        constant = (self.scale * self.mass).log() + LOG_2PI / 2
        density = -0.5 * ((value - self.loc) / self.scale).square() - constant
        return torch.where((value > self.low) & (value < self.high), density, -torch.inf)


class ShiftedExponential(dist.Distribution):
    """An exponential distribution that starts at `low`, as the usual prior of degrees of freedom starts at 2."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, rate: Tensor, low: Tensor | float) -> None:
        self.rate, self.low = broadcast_all(rate, low)
        super().__init__(self.rate.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(self.low)

    def expand(self, batch_shape: Any, _instance: Any = None) -> ShiftedExponential:
        return ShiftedExponential(self.rate.expand(batch_shape), self.low)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.low + dist.Exponential(self.rate).sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.where(value > self.low, self.rate.log() - self.rate * (value - self.low), -torch.inf)


FAMILIES: dict[str, Callable[..., dist.Distribution]] = {
    "normal": lambda mean, variance: dist.Normal(mean, variance.sqrt()),
    "truncated-normal": lambda mean, variance, low, high: TruncatedNormal(mean, variance.sqrt(), low, high),
    "log-normal": lambda mean, variance: dist.LogNormal(mean, variance.sqrt()),
    "exponential": lambda rate, low=0.0: ShiftedExponential(rate, low),
    "gamma": lambda shape, rate: dist.Gamma(shape, rate),
    "inverse-gamma": lambda shape, scale: dist.InverseGamma(shape, scale),
    "beta": lambda a, b, low, high: ScaledBeta(a, b, low, high),
    "uniform": lambda low, high: ScaledBeta(torch.ones_like(low), torch.ones_like(low), low, high),
    "pooled-log-normal": lambda mean, variance, spread: Pooled(mean, variance, spread),
    "pooled-logit-normal": lambda mean, variance, spread, low, high: Pooled(mean, variance, spread, low, high),
    "inverse-wishart": lambda df, scale: InverseWishart(df, scale),
    "tied-diagonal": lambda df, size, variance, spread: TiedDiagonal(df, int(size), variance, spread),
    "contraction": lambda df, size: Contraction(df, int(size)),
}
"""Each family's keys are its function's arguments. Those with a default may be left out."""

_BY_ELEMENT = "by-element"  # the family that `with_element` writes, with the arguments of `ByElement` as its keys
_POSITIVE = {"variance", "spread", "shape", "rate", "scale", "a", "b", "df"}


def prior(family: str, **values: Any) -> PriorSpec:
    """Write a prior as plain data. Tensors become lists."""
    return {"family": family} | {k: v.tolist() if isinstance(v, Tensor) else v for k, v in values.items()}


def make_prior(name: str, spec: PriorSpec) -> dist.Distribution:
    """The distribution, in float64, that `spec` describes for the parameter `name`."""
    family = str(spec.get("family", ""))
    if family == _BY_ELEMENT and set(spec) == {"family", "rest", "own", "positions", "shape"}:
        return ByElement(
            make_prior(name, spec["rest"]), make_prior(name, spec["own"]), spec["positions"], spec["shape"]
        )
    if family not in FAMILIES:
        raise SettingsError(f"In the prior of {name}: {unknown_name('family', family, FAMILIES)}")
    wanted = list(inspect.signature(FAMILIES[family]).parameters)
    spec = _with_defaults(spec)
    given = [key for key in spec if key != "family"]
    if set(given) != set(wanted):
        raise SettingsError(f"The {family} prior of {name} needs the keys {wanted}, but has {given}.")
    try:
        values = {key: torch.tensor(spec[key], dtype=torch.float64) for key in wanted}
    except (TypeError, ValueError) as error:
        raise SettingsError(f"The prior of {name} must hold numbers: {dict(spec)}.") from error
    for key, value in values.items():
        if not value.isfinite().all() or (key in _POSITIVE and value.ndim < 2 and (value <= 0).any()):
            kind = "positive and finite" if key in _POSITIVE else "finite"
            raise SettingsError(f"In the prior of {name}, {key} must be {kind}, but is {spec[key]}.")
    try:
        if "high" in values and (values["low"] >= values["high"]).any():
            raise ValueError("low must be less than high")
        return FAMILIES[family](**values)
    except (RuntimeError, ValueError) as error:
        raise SettingsError(f"The prior of {name} is not valid: {error}.") from error


def with_element(spec: PriorSpec, own: PriorSpec, position: int, shape: Sequence[int]) -> PriorSpec:
    """Return `spec` with the prior `own` for the element at a flat `position`.

    Within one family only that element's values change, so that the prior keeps its fast and conjugate updates.
    """
    if spec["family"] == own["family"]:
        values = {}
        for key, value in _with_defaults(own).items():
            if key != "family":
                values[key] = torch.tensor(_with_defaults(spec)[key], dtype=torch.float64).expand(tuple(shape)).clone()
                values[key].view(-1)[position] = value
        return prior(own["family"], **values)
    if spec["family"] != _BY_ELEMENT:
        return prior(_BY_ELEMENT, rest=dict(spec), own=dict(own), positions=[position], shape=list(shape))
    part = "own" if spec["own"]["family"] == own["family"] else "rest"
    positions = {*spec["positions"], position} if part == "own" else {*spec["positions"]} - {position}
    return {**spec, part: with_element(spec[part], own, position, shape), "positions": sorted(positions)}


def _with_defaults(spec: PriorSpec) -> PriorSpec:
    keys = inspect.signature(FAMILIES[spec["family"]]).parameters.values()
    return {**spec, **{key.name: key.default for key in keys if key.default is not key.empty and key.name not in spec}}
