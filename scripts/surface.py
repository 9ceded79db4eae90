"""What is public: the one walk from which `tests/public.txt` and `docs/api.md` are both made."""

import inspect
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

# In the order of the reference.
PACKAGES = (
    "torchsv",
    "torchsv.data",
    "torchsv.models",
    "torchsv.models.parts",
    "torchsv.evaluation",
    "torchsv.report",
    "torchsv.core",
    "torchsv.smc",
    "torchsv.mcmc",
    "torchsv.runs",
    "torchsv.nn",
    "torchsv.gft",
    "torchsv.errors",
)
# Users get these from the library and never build them, so their constructors are not public.
MADE_BY_THE_LIBRARY = ("Fit", "Forecast", "RiskModel", "Book", "Adequacy", "Backtest", "Day", "Step", "Forecaster")
# Users build the other parts, but do not subclass them, so their members are not public.
EXTENSIBLE_PARTS = ("MeanTerm", "Shocks")
# These only implement the methods of a distribution or of a model, so they have no members of their own to list.
WITHOUT_MEMBERS = ("Concatenated", "Deterministic", "Panel")
# Members without an underscore that are only for the library's own packages.
INTERNAL = {
    *(f"MeanTerm.{member}" for member in ("check_returns", "covariate_names", "guess", "join", "memories")),
    *(f"Shocks.{member}" for member in ("has_scales", "join", "next_series", "scale_distribution")),
    *(f"SV.{member}" for member in ("bias_correction", "blueprint", "covariate_names", "extra_repr", "name")),
    "SV.gaussian_chart",
    "SV.is_stiff",
    *(f"SV.{member}" for member in ("ignores_covariates", "normalised", "options", "scale_priors", "takes")),
    "StateSpaceModel.emission_context",
    "Fit.record",
    "Fit.carried",
    "Fit.working_model",
    "Day.before",
    "Day.inputs",
    "Day.select",
    "Day.observe",
    "Backtest.first_scenarios",
}


class Member(NamedTuple):
    """A method, property or attribute, as the class `owner` defines it."""

    name: str
    value: Any
    owner: type


class Entry(NamedTuple):
    """A public function or class. A member that is overridden comes once for each definition, the nearest first."""

    name: str
    thing: Any
    has_signature: bool
    members: list[Member]


def walk() -> Iterator[tuple[ModuleType, list[Entry]]]:
    """Yield each public package with its public functions and classes."""
    for package in map(import_module, PACKAGES):
        yield package, [_entry(package, name) for name in package.__all__]


def _entry(package: ModuleType, name: str) -> Entry:
    thing = getattr(package, name)
    has_signature = name not in MADE_BY_THE_LIBRARY and package.__name__ != "torchsv.errors"
    closed = name in WITHOUT_MEMBERS or (package.__name__ == "torchsv.models.parts" and name not in EXTENSIBLE_PARTS)
    return Entry(name, thing, has_signature, list(_members(thing)) if inspect.isclass(thing) and not closed else [])


def _members(cls: type) -> Iterator[Member]:
    for base in cls.__mro__:
        if not base.__module__.startswith("torchsv") or (base is not cls and base.__name__ == "StateSpaceModel"):
            continue
        for name, value in {**inspect.get_annotations(base), **vars(base)}.items():
            if not name.startswith("_") and f"{cls.__name__}.{name}" not in INTERNAL:
                yield Member(name, value, base)
