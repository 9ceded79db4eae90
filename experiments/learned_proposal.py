"""A small network learns a proposal for stochastic volatility, by the FIVO bound, and is set against the bootstrap."""

import pandas as pd
import torch
from study import Study
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

import torchsv
from torchsv.smc import Day, Proposal, particle_filter

PARAMS = {"mu": 0.0, "mu_h": 0.0, "phi_h": 0.9, "sigma2_h": 1.0}


class Learned(Proposal, nn.Module):
    """Shifts and narrows the transition, given how surprising the day's return is."""

    def __init__(self) -> None:
        nn.Module.__init__(self)
        self.network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))

    def propose(self, day: Day) -> Distribution:
        mean, sd = day.prior.mean, day.prior.stddev
        surprise, spread = torch.broadcast_tensors((day.y.square() + 1e-6).log() - mean, sd)
        shift, stretch = self.network(torch.cat([nn.functional.softplus(surprise), spread], -1)).split(1, -1)
        return Normal(mean + sd * shift, sd * (stretch / 4).exp())


def series(count: int, days: int) -> Tensor:
    return model.simulate(days, PARAMS, batch_shape=(count,)).observations


study = Study(__file__, __doc__)
torch.manual_seed(0)
model, proposal = torchsv.models.build("sv").float().fix(PARAMS), Learned()
layer = torchsv.nn.ParticleFilter(model, 4, proposal=proposal, gradient="fivo")
optimiser = torch.optim.Adam(proposal.parameters(), 0.02)
for _ in range(study.size(3, 200, 2000)):
    optimiser.zero_grad()
    (-layer(series(128, 10)).log_likelihood.mean()).backward()
    optimiser.step()

y, rows = series(1, study.size(20, 500, 5000)), {}
with torch.no_grad():
    for name, choice in (("bootstrap", Proposal()), ("learned", proposal)):
        logs = particle_filter(model, PARAMS, y, particles=32, proposal=choice, batch_shape=(200,)).log_likelihood
        rows[name] = {"mean": logs.mean().item(), "variance": logs.var().item()}
study.show("log-likelihood", pd.DataFrame(rows).T)
