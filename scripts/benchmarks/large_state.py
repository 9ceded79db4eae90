"""The cost and the error of the filters of a large state. `docs/updating.md` has the command."""

import argparse
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import torchsv
from torchsv.evaluation.tracking import gaussian
from torchsv.evaluation.tracking.diagonal import DiagonalFilters
from torchsv.evaluation.tracking.filters import Filters
from torchsv.evaluation.tracking.tracker import advance_filters


def follow(
    fit: torchsv.Fit, y: torch.Tensor, kind: type[Filters], draws: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, Filters]:
    """Return the log scores of the days after the fit, and the CPU seconds of each. Also return the last filters."""
    model = fit.working_model()
    data, scores, seconds = model.as_data(y), [], []
    past = data.days(0, fit.fitted_days)
    with patch.multiple(gaussian, _FEWEST_DRAWS=draws, _MOST_DRAWS=draws):
        filters = kind.start(model, kind.origin(model, fit.posterior, past), past)
    for row in range(fit.fitted_days, len(data)):
        began = time.process_time()
        filters, score = advance_filters(filters, data, row, seed, learn=False)
        scores.append(float(score))
        seconds.append(time.process_time() - began)
    return np.array(scores), np.array(seconds), filters


def show(name: str, gaps: np.ndarray) -> None:
    print(f"{name}: mean {gaps.mean():.3f} (se {gaps.std() / len(gaps) ** 0.5:.3f}), sd {gaps.std():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="A stored fit.")
    parser.add_argument("file", type=Path, help="Prices or returns, which go on after it.")
    parser.add_argument("until", help="The last day that is added.")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    fit = torchsv.load(args.run)
    updated = fit.update(torchsv.data.read_returns(args.file).table[: args.until])  # type: ignore[misc]
    y, usual = updated.inputs.y, np.array(updated.carried["log_scores"])  # type: ignore[index]
    other, seconds, _ = follow(fit, y, DiagonalFilters, 32, seed=1)
    print(f"{len(usual)} days, of {seconds.mean():.2f} s each")
    show("Noise, from two seeds", (usual - other) / 2**0.5)
    show("Less that of 256 draws", (usual + other) / 2 - follow(fit, y, DiagonalFilters, 256, seed=2)[0])
    (scores, _, diagonal), (full_scores, seconds, full) = (
        follow(fit, y, kind, 1) for kind in (DiagonalFilters, gaussian.GaussianFilters)
    )
    show(f"At the posterior mean, less that of the full filter ({seconds.mean():.2f} s a day)", scores - full_scores)
    found, exact = (filters.states(20_000).x for filters in (diagonal, full))
    errors, ratios = (found.mean(0) - exact.mean(0)) / exact.std(0), found.std(0) / exact.std(0)
    print(f"The last day's means are {errors.square().mean().sqrt():.2f} sd off, and at most {errors.abs().max():.2f}.")
    print(f"Its sds are {ratios.min():.2f} to {ratios.max():.2f} of the full filter's.")


if __name__ == "__main__":
    main()
