"""What several of the suite's files share."""

import pandas as pd
import torch

from tests.cases import covariates_of, gaps, tame


def placed(name, device, days, *, missing=False):
    """Return a model, its parameters, simulated data and their path, the same on any device."""
    model = tame(name)
    covariates = covariates_of(model, days)
    path, y, params = model.simulate(days, model.example_params(), covariates=covariates, seed=1)
    y = y.masked_fill(gaps(model, days), torch.nan) if missing else y
    model.to(device)
    return model, model.as_params(params), model.as_data(y, covariates), path.to(device)


def assert_same_tables(work, gpu):
    """Rounding differs between devices, and grows as a sampler goes on. It stays far under Monte Carlo error."""
    on_cpu, on_gpu = work("cpu"), work(gpu)
    for name, table in on_cpu.items():
        assert table.select_dtypes("number").notna().any(axis=None), name
        pd.testing.assert_frame_equal(on_gpu[name], table, rtol=1e-3, atol=1e-4, obj=name)
