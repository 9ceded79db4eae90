"""Batched sequential Monte Carlo and stochastic volatility on PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsv.api.fitting import fit, resume
    from torchsv.api.loading import load
    from torchsv.api.result import Fit
    from torchsv.core.model import StateSpaceModel

__all__ = ["Fit", "StateSpaceModel", "fit", "load", "resume"]

# Everything is imported on first use, so that `torchsv --help` does not wait for torch.
_HOMES = {
    "Fit": "api.result",
    "StateSpaceModel": "core.model",
    "fit": "api.fitting",
    "load": "api.loading",
    "resume": "api.fitting",
}
_PACKAGES = ("core", "data", "errors", "evaluation", "gft", "mcmc", "models", "nn", "report", "runs", "smc")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"torchsv.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return import_module(f"torchsv.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("torchsv")
    raise AttributeError(f"module 'torchsv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_PACKAGES})
