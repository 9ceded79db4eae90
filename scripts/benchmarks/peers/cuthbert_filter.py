"""Seconds that cuthbert takes for a bootstrap filter of sv in float64, once compiled."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from cuthbert import filter as run_filter
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive, systematic

jax.config.update("jax_enable_x64", True)
y = jnp.array(np.loadtxt(sys.argv[1]))
steps = build_filter(
    lambda key: 0.82 * jax.random.normal(key),
    lambda key, h, _: 0.97 * h + 0.2 * jax.random.normal(key),
    lambda _, h, value: -0.5 * (h + value**2 * jnp.exp(-h)),
    int(sys.argv[2]),
    adaptive.ess_decorator(systematic.resampling, 0.5),
)
run = jax.jit(lambda key: run_filter(steps, y, steps.init_prepare(key=key), key=key).log_normalizing_constant[-1])
for seed in (0, 1):
    began = time.perf_counter()
    run(jax.random.key(seed)).block_until_ready()
print(time.perf_counter() - began)
