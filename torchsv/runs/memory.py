"""Refusing a run that cannot fit in memory, and keeping the allocator quick."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

from torchsv.errors import SettingsError

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the C library's names for them


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's temporaries to the system, only to fault them in again.

    It holds for the whole process, so only the command line and worker processes call it.
    """
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            library = ctypes.CDLL(None)
            library.mallopt(_MMAP_THRESHOLD, 32 << 20)
            library.mallopt(_TRIM_THRESHOLD, 96 << 20)


def total_memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(needed: float, device: torch.device, remedy: str) -> None:
    if needed > (total := total_memory(device)):
        raise SettingsError(
            f"This needs about {needed / 1e9:,.0f} GB of memory, and there are {total / 1e9:.0f}. {remedy}"
        )
