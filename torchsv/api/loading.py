"""Open a stored run."""

import copy
from pathlib import Path

import torch

from torchsv.api.result import Fit
from torchsv.core.model import StateSpaceModel
from torchsv.runs.folder.directory import read_run
from torchsv.runs.folder.replacement import read_consistently, version


def load(path: str | Path, *, model: StateSpaceModel | None = None, device: str | torch.device | None = None) -> Fit:
    """Open a stored run.

    Its draws and summaries always open. A run stores no code, so to forecast or filter with a model of your own, hand
    that over as `model`. Forecasts, updates and filters then run on `device`; by default where the fit ran.
    """
    folder, own = Path(path), None if model is None else copy.deepcopy(model).cpu().double()
    fit, read = read_consistently(folder, lambda: (read_run(Fit, folder, own), version(folder)))
    fit._versions[folder.resolve()] = read
    return fit._on(device)
