"""NumPyro's NUTS on the non-centred model: effective draws per second of the worst parameter, after warm-up."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

numpyro.enable_x64()
y, leverage = jnp.array(np.loadtxt(sys.argv[1])), sys.argv[2] == "svl"


def model() -> None:
    mu, phi = numpyro.sample("mu", dist.Normal(0, 10)), 2 * numpyro.sample("phi", dist.Beta(20, 1.5)) - 1
    sigma = jnp.sqrt(numpyro.sample("sigma2", dist.InverseGamma(2.5, 0.025)))
    noise = numpyro.sample("noise", dist.Normal().expand([len(y)]))
    steps = sigma * noise.at[0].divide(jnp.sqrt(1 - phi**2))
    sd = jnp.exp((mu + jax.lax.scan(lambda h, step: (phi * h + step,) * 2, 0.0, steps)[1]) / 2)
    rho = jnp.append(jnp.full(len(y) - 1, numpyro.sample("rho", dist.Uniform(-1, 1))), 0) if leverage else 0.0
    numpyro.sample("y", dist.Normal(sd * rho * jnp.roll(noise, -1), sd * jnp.sqrt(1 - rho**2)), obs=y)


sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=400, num_samples=600, progress_bar=False)
sampler.run(jax.random.key(0))
for key in (1, 2):  # the first of these compiles
    sampler.post_warmup_state, began = sampler.last_state, time.perf_counter()
    sampler.run(jax.random.key(key))
    draws = jax.block_until_ready(sampler.get_samples(group_by_chain=True))
seconds = time.perf_counter() - began
print(min(numpyro.diagnostics.effective_sample_size(v) for k, v in draws.items() if k != "noise") / seconds)
