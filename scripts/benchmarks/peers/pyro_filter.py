"""Seconds that Pyro's SMCFilter takes for a bootstrap filter of sv."""

import sys
import time
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import Normal

torch.set_num_threads(1)
torch.set_default_dtype(torch.float64)
pyro.enable_validation(False)
y = torch.tensor(np.loadtxt(sys.argv[1]))


class Program:
    """The model, and without its observation the guide."""

    def __init__(self, observed: bool) -> None:
        self.observed, self.day = observed, 0

    def init(self, state: Any) -> None:
        h = pyro.sample("h", Normal(0.0, 0.82))
        if self.observed:
            state["h"] = h

    def step(self, state: Any, value: torch.Tensor) -> None:
        self.day += 1
        h = pyro.sample(f"h{self.day}", Normal(0.97 * state["h"], 0.2))
        if self.observed:
            state["h"] = h
            pyro.sample(f"y{self.day}", Normal(0.0, (h / 2).exp()), obs=value)


began = time.perf_counter()
smc = pyro.infer.SMCFilter(Program(True), Program(False), num_particles=int(sys.argv[2]), max_plate_nesting=0)
smc.init()
for value in y:
    smc.step(value)
print(time.perf_counter() - began)
