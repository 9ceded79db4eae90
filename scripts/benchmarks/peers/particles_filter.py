"""Seconds that the package particles takes for a bootstrap filter of sv."""

import sys
import time

import numpy as np
import particles
from particles import state_space_models as models

y = np.loadtxt(sys.argv[1])
for rows in (y[:100], y):  # the first compiles
    began = time.perf_counter()
    problem = models.Bootstrap(ssm=models.StochVol(mu=0.0, rho=0.97, sigma=0.2), data=rows)
    particles.SMC(fk=problem, N=int(sys.argv[2])).run()
print(time.perf_counter() - began)
