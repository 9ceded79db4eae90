"""The table of a posterior, and the verdict on its convergence."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtri
from torch import Tensor

from torchsv.mcmc import diagnostics
from torchsv.mcmc.laplace import SETTLED
from torchsv.runs.sampling.posterior import Posterior

ESS_PER_CHAIN = 100
MORE_DRAWS = " Take more draws."
APPROXIMATE = "The fit is approximate: its sampler has an error that more draws do not remove."
_R_HAT_EXCESS, _FEW_PARAMETERS, _FALSE_ALARMS = 0.01, 100, 0.05
_LEAST_PMMH_ACCEPTANCE = 0.03
_LEAST_UPDATE_RATE = 0.2
_MOST_DIVERGENT = 0.005
_SETTLED_R_HAT = 1.1  # between the two halves of one chain
_DIAGNOSTICS = ("mcse", "ess_bulk", "r_hat", "inefficiency", "geweke")
_ORDER_STATISTICS = {"lowest": "min", "median": "median", "highest": "max"}


def summarise(columns: Mapping[str, Tensor]) -> pd.DataFrame:
    """One row of moments, quantiles and diagnostics for each quantity, from its draws `(chains, draws)`."""
    index = pd.Index(list(columns), name="parameter")
    if not columns:
        return pd.DataFrame(index=index, columns=["mean", "sd", "q2.5", "q97.5", *_DIAGNOSTICS], dtype=float)
    draws = torch.stack(list(columns.values()), -1).double()
    pooled = draws.flatten(0, 1)
    low, high = np.quantile(pooled.numpy(), [0.025, 0.975], axis=0)
    table = {"mean": pooled.mean(0), "sd": pooled.std(0, correction=int(len(pooled) > 1)), "q2.5": low, "q97.5": high}
    return pd.DataFrame(table | {name: getattr(diagnostics, name)(draws) for name in _DIAGNOSTICS}, index=index)


def by_kind(summary: pd.DataFrame) -> pd.DataFrame:
    """Condense a summary to one row for each kind of parameter, such as `phi_h` for all of `phi_h[...]`."""
    kinds = summary.groupby(summary.index.map(kind_of), sort=False)
    means = {f"{word}_mean": kinds["mean"].agg(how) for word, how in _ORDER_STATISTICS.items()}
    worst = {"ess_bulk": kinds["ess_bulk"].min(), "r_hat": kinds["r_hat"].max()}
    return pd.DataFrame({"count": kinds.size(), **means, "median_sd": kinds["sd"].median(), **worst})


def kind_of(name: str) -> str:
    """Return a parameter's name without the label of its element."""
    return name.partition("[")[0]


def r_hat_limit(parameters: int, chains: int) -> float:
    """Return the R-hat from which chains count as disagreeing. It is 1.01 for up to 100 parameters.

    Of more parameters the largest R-hat is larger by chance alone. Where chains agree, R-hat - 1 is about proportional
    to a chi-squared variable, with one degree of freedom fewer than there are half chains. So the limit grows as
    that variable's Bonferroni quantile does, and a fit needs about the same ESS to pass, whatever its size.
    """
    few, many = (chdtri(2 * chains - 1, _FALSE_ALARMS / max(n, _FEW_PARAMETERS)) for n in (0, parameters))
    return round(1 + _R_HAT_EXCESS * float(many / few), 4)


def sampler_figures(posterior: Posterior) -> dict[str, float]:
    """What the kernel reported after warm-up: counts are summed over chains and draws, and rates averaged."""
    figures: dict[str, float] = {}
    for name, values in posterior.info.items():
        counted = next((count for count in ("gradient_evaluations", "divergent") if name.endswith(count)), None)
        if counted:
            figures[counted] = figures.get(counted, 0) + int(values.sum())
        else:
            figures[name] = float(values.double().mean())
    return figures


def doubts(summary: pd.DataFrame, posterior: Posterior) -> list[str]:
    """Why the draws should not be trusted yet, in plain words. The list is empty if nothing is wrong."""
    found, figures = [], sampler_figures(posterior)
    if posterior.approximate:  # its draws are independent, so the diagnostics of chains say nothing
        move = figures.get("last_move", 0.0)
        unsettled = f"The search for the mode has not settled: its last round moved {move:.2g} posterior sds."
        return [] if move < SETTLED else [f"{unsettled} Fit again from this fit, or use the sampler auto."]
    r_hat, ess, count = summary["r_hat"], summary["ess_bulk"], len(summary)
    if r_hat.isna().any():
        found.append(f"Convergence cannot be judged: {r_hat.isna().idxmax()} has too few draws, or never moved.")
    limit = r_hat_limit(count, posterior.chains)
    if (disagreeing := r_hat >= limit).any():
        found.append(
            f"The chains disagree on {disagreeing.sum()} of {count} parameters, most on {r_hat.idxmax()} "
            f"(R-hat {r_hat.max():.4f}, where under {limit} is wanted).{MORE_DRAWS}"
        )
    if (few := ess < ESS_PER_CHAIN * posterior.chains).any():
        found.append(
            f"{few.sum()} of {count} parameters have under {ESS_PER_CHAIN * posterior.chains} effective draws, "
            f"and {ess.idxmin()} has {ess.min():.0f}.{MORE_DRAWS}"
        )
    if disagreeing.any() and (name := _in_separate_modes(posterior)):
        found = [doubt.removesuffix(MORE_DRAWS) for doubt in found]
        found.append(
            f"The posterior seems to have several modes: two chains have settled, but their draws of {name} lie apart. "
            "Chains may rarely cross between modes, and then the share of the draws in one is not its probability."
        )
    if _has_stalled(posterior, figures):
        found.append(
            f"The path has stalled: a sweep moves only {figures['update_rate']:.0%} of its states, which makes the "
            "other diagnostics look better than they are. Take more particles, shorter blocks or another sampler."
        )
    if posterior.sampler.endswith("pmmh") and figures.get("acceptance", 1.0) < _LEAST_PMMH_ACCEPTANCE:
        found.append(
            f"PMMH accepted only {figures['acceptance']:.1%} of its proposals. Take more particles or warm-up."
        )
    if _ignores_the_path(posterior, figures):
        found.append("The path never moved, so these are draws of the parameters given one path.")
    if figures.get("divergent", 0) > _MOST_DIVERGENT * posterior.chains * posterior.draws:
        found.append(
            f"{figures['divergent']} trajectories diverged, so part of the posterior may be missed. "
            "Raise the sampler's target_acceptance, or use tighter priors."
        )
    return found


def _in_separate_modes(posterior: Posterior) -> str | None:
    """Return a parameter whose chains lie apart over all draws, or over either half, since a chain may cross once."""
    for name, values in posterior.params.items():
        draws = values.reshape(*values.shape[:2], -1).double()
        if any(_lie_apart(part) for part in (draws, *draws.chunk(2, 1)) if part.shape[1] >= ESS_PER_CHAIN):
            return name
    return None


def _lie_apart(draws: Tensor) -> bool:
    """Whether, of `(chains, draws, size)`, two chains' 90% intervals do not meet, although each agrees with itself."""
    low, high = np.quantile(draws.numpy(), [0.05, 0.95], axis=1)
    if not (low.max(0) > high.min(0)).any():
        return False
    settled = np.stack([np.asarray(diagnostics.r_hat(chain[None])) < _SETTLED_R_HAT for chain in draws])
    return bool((np.where(settled, low, -np.inf).max(0) > np.where(settled, high, np.inf).min(0)).any())


def _ignores_the_path(posterior: Posterior, figures: Mapping[str, float]) -> bool:
    """Whether a user's kernel left the path where it was. The built-in samplers report on it in ways of their own."""
    if "update_rate" in figures or posterior.log_evidence is not None:
        return False
    paths = posterior.paths.unbind(1)
    return len(paths) > 1 and all(path.equal(paths[0]) for path in paths[1:])


def _has_stalled(posterior: Posterior, figures: Mapping[str, float]) -> bool:
    """Whether particle sweeps are all that moves the path, and move too little of it.

    A sampler with a plain "acceptance" moves path and parameters together, so there a stall shows in R-hat.
    """
    if "update_rate" not in figures or "acceptance" in figures:
        return False
    return figures["update_rate"] < _LEAST_UPDATE_RATE * _ideal_update_rate(posterior)


def _ideal_update_rate(posterior: Posterior) -> float:
    """The share of time steps at which two independent draws of the path differ.

    It is 1 for a continuous state. A discrete one, known by its repeating values, is often drawn again as it was.
    For that, each chain's last kept path is compared with the first one of another chain.
    """
    path = posterior.final_path[0]
    if len(path.unique(dim=0)) == len(path):
        return 1.0
    return float((posterior.paths[:, -1] != posterior.paths[:, 0].roll(1, 0)).any(-1).double().mean())
