"""The errors and warnings that torchsv raises on purpose. The command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DegenerateWeightsError",
    "ModelError",
    "RunError",
    "SettingsError",
    "TorchsvError",
    "TorchsvWarning",
]


class TorchsvError(Exception):
    """Base of every error that names a cause the user can act on."""


class DataError(TorchsvError, ValueError):
    """A file, table or tensor that cannot be used as given."""


class SettingsError(TorchsvError, ValueError):
    """An option, name or prior that is unknown or does not suit the job."""


class ModelError(TorchsvError, ValueError):
    """A model that breaks the contract, or that the chosen algorithm cannot run."""


class ConvergenceError(TorchsvError, RuntimeError):
    """A numerical solver that did not reach its tolerance."""


class DegenerateWeightsError(TorchsvError, RuntimeError):
    """Particle weights that are NaN or all zero."""


class RunError(TorchsvError):
    """A run directory that is missing, damaged, in use or of a newer format."""


class TorchsvWarning(UserWarning):
    """A result that may not be what the user expects."""


class ConvergenceWarning(TorchsvWarning):
    """Chains that have not converged."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a mistyped name: the nearest known ones, or else the first few."""
    known = list(known)
    by_lower = {choice.lower(): choice for choice in known}
    close = [by_lower[match] for match in get_close_matches(name.lower(), by_lower, n=3)]
    if close:
        return f"Unknown {kind} {name!r}. Did you mean {' or '.join(map(repr, close))}?"
    return f"Unknown {kind} {name!r}. Choose from: {', '.join(known[:20])}{', ...' if known[20:] else ''}."
