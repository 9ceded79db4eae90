"""What decides a run's draws, beside the model and the data."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import torch

from torchsv.core.random import derive_seed
from torchsv.errors import SettingsError

_LEAST = {"chains": 1, "warmup": 0, "draws": 1, "seed": 0, "jobs": 1, "threads": 1}
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True)
class Settings:
    """`options` go to the sampler. The chains run as `jobs` batches, which share `threads` cores."""

    chains: int = 4
    warmup: int = 300
    draws: int = 1000
    seed: int = 0
    sampler: str = "auto"
    options: dict[str, Any] = field(default_factory=dict)
    jobs: int = 1
    threads: int = field(default_factory=torch.get_num_threads)
    device: str = "cpu"
    dtype: str = "float64"

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
                raise SettingsError(f"{name} must be a whole number, at least {least}, but is {value!r}.")
            object.__setattr__(self, name, int(value))
        if self.jobs > self.chains:
            raise SettingsError(f"{self.chains} chains cannot be split into {self.jobs} jobs.")
        if self.dtype not in _DTYPES:
            raise SettingsError(f"dtype must be float32 or float64, not {self.dtype}.")

    @property
    def torch_dtype(self) -> torch.dtype:
        return _DTYPES[self.dtype]

    @property
    def processes(self) -> int:
        return min(self.jobs, self.threads)

    def job_chains(self, job: int) -> range:
        return range(job * self.chains // self.jobs, (job + 1) * self.chains // self.jobs)

    def job_seed(self, job: int) -> int:
        return self.seed if self.jobs == 1 else derive_seed(self.seed, job)


def usable_device(device: str | torch.device) -> torch.device:
    """The device, or an error that says why it cannot be used here."""
    try:
        found = torch.device(device)
    except RuntimeError as error:
        raise SettingsError(f"Unknown device {device!r}. Use cpu, cuda or cuda:N.") from error
    if found.type not in ("cpu", "cuda"):
        raise SettingsError(f"The device {device} is not supported. Use cpu, cuda or cuda:N.")
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        built = torch.backends.cuda.is_built()
        why = f"torch finds {torch.cuda.device_count()} GPUs" if built else "this torch is built without CUDA"
        raise SettingsError(f"The device {device} is not available: {why}. Use the device cpu.")
    return found
