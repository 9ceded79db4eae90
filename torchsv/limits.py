"""The limit of every size that a user can give, and the refusal of work that cannot fit in memory.

The limits lie far above real use. They are there so that a slip of the keyboard ends in a message at once, and
not in a hang or in a process that the system kills. `docs/scaling.md` lists them, and a test keeps the two alike.
"""

from __future__ import annotations

import ctypes
import math
import operator
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsv.errors import DataError, SettingsError

if TYPE_CHECKING:
    import torch

LIMITS = {
    "chains": 100_000,
    "warmup": 10_000_000,
    "draws": 10_000_000,
    "particles": 100_000_000,
    "paths": 10_000_000,
    "horizon": 100_000,
    "days": 10_000_000,
    "assets": 5_000,
    "holdings": 100_000,
    "levels": 100,
    "factors": 1_000,
    "order": 10_000,
    "covariates": 10_000,
    "lags": 1_000,
    "repeats": 100_000,
    "sweeps": 1_000_000,
    "steps": 100_000,
    "jobs": 100_000,
    "threads": 1_024,
    "file_bytes": 1_000_000_000,
    "table_cells": 100_000_000,
    "table_rows": 20_000_000,
    "table_columns": 250_000,  # the realized covariances of 700 assets
    "note_lines": 5_000,
    "intraday_grids": 1_000,
    "intraday_lags": 10_000,
    "intraday_prices": 10_000_000_000,
}

# The other names under which functions and commands take these sizes.
_KINDS = {
    "ancestor_horizon": "days",
    "block": "days",
    "lag": "days",
    "length": "days",
    "refit": "days",
    "window": "days",
    "max_draws": "draws",
    "replicates": "draws",
    "rounds": "sweeps",
    "indices": "factors",
    "max_steps": "steps",
    "moves": "steps",
    "strands": "jobs",
    "processes": "threads",
}
_ALWAYS_FITS = 100e6  # bytes, under which the system is not asked


def check_size(name: str, value: Any, least: int = 1) -> None:
    """Raise `SettingsError` unless `value` is a whole number from `least` to the limit for `name`."""
    most = LIMITS[_KINDS.get(name, name)]
    with suppress(TypeError):
        if not isinstance(value, bool) and least <= operator.index(value) <= most:
            return
    raise SettingsError(f"{name} must be a whole number, at least {least} and at most {most:,}, not {value!r}.")


def check_sizes(**sizes: Any) -> None:
    """Check sizes that start at 1. One that is None takes its default, and is passed over."""
    for name, value in sizes.items():
        if value is not None:
            check_size(name, value)


def check_options(options: dict[str, Any]) -> None:
    """Refuse numbers among a model's or sampler's options that are not finite, or are sizes past their limit.

    The least value of an option, and any value that is not a number, are for its owner to judge.
    """
    for name, value in options.items():
        if isinstance(value, bool) or not isinstance(value, int | float):
            continue
        if _KINDS.get(name, name) in LIMITS:
            check_size(name, value, least=0)
        else:
            check_finite(name, value)


def check_finite(name: str, value: Any) -> None:
    """Raise `SettingsError` unless `value` is a finite number."""
    with suppress(TypeError, OverflowError):
        if math.isfinite(value):
            return
    raise SettingsError(f"{name} must be a finite number, not {value!r}.")


def check_bytes(size: int) -> None:
    """Raise `DataError` for a file that is too large."""
    if size > LIMITS["file_bytes"]:
        raise DataError(f"It holds over {LIMITS['file_bytes'] / 1e9:g} GB, which is the limit. Split it by asset.")


def check_shape(rows: int, columns: int, cells: int | None = None) -> None:
    """Raise `DataError` for a table that is too large. `cells` is for one whose rows differ in length."""
    sizes = {"rows": rows, "columns": columns, "cells": rows * columns if cells is None else cells}
    for noun, size in sizes.items():
        if size > (most := LIMITS[f"table_{noun}"]):
            raise DataError(f"The table has over {most:,} {noun}, which is the limit. Use fewer series or days.")


def require_memory(needed: float, device: torch.device | None, remedy: str) -> None:
    """Raise `SettingsError` if `needed` bytes are more than the device has. None stands for the CPU."""
    if needed > _ALWAYS_FITS and needed > (total := total_memory(device)):
        raise SettingsError(
            f"This needs about {needed / 1e9:,.1f} GB of memory, and there are {total / 1e9:,.1f}. {remedy}"
        )


def total_memory(device: torch.device | None = None) -> float:
    """The bytes that this process can have on a device. On the CPU, that is at most what `ulimit -v` leaves."""
    if device is not None and device.type == "meta":
        return math.inf
    if device is not None and device.type != "cpu":
        import torch

        return torch.get_device_module(device).get_device_properties(device).total_memory
    with suppress(ImportError, OSError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            mapped_pages = int(Path("/proc/self/statm").read_text().split()[0])
            return min(machine_memory(), max(0, cap - mapped_pages * resource.getpagesize()))
    return machine_memory()


def machine_memory() -> float:
    """The bytes that all processes share: those of the machine, or of the container."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's temporaries to the system, only to fault them in again.

    It holds for the whole process, so only the command line and worker processes call it.
    """
    if sys.platform == "linux":
        trim_threshold, mmap_threshold = -1, -3  # the C library's numbers for these options
        with suppress(AttributeError, OSError):
            library = ctypes.CDLL(None)
            library.mallopt(mmap_threshold, 32 << 20)
            library.mallopt(trim_threshold, 512 << 20)
