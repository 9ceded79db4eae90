"""The compiled path of Wishart matrices, against a loop in plain torch."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsv.core.matrices import unvech, vech, wishart_factor
from torchsv.ops.dcc import precision_path


def inputs(batch, days, size, phi=0.7):
    torch.manual_seed(size)
    noise = vech(wishart_factor(torch.tensor(12.0).double(), size, (*batch, days)))
    root = torch.eye(size).double() + 0.1 * torch.randn(*batch, 1, size, size).double()
    return noise, root @ root.mT / 12, phi * (1 - 0.1 * torch.rand(*batch, 1, 1).double())


def by_loop(noise, scale, phi):
    power, factors, sds = torch.eye(scale.shape[-1]).double(), [], []
    for entries in noise.unbind(-2):
        factor = torch.linalg.cholesky(power @ scale[..., 0, :, :] @ power) @ unvech(entries).tril()
        values, vectors = torch.linalg.eigh(factor @ factor.mT)
        power = (vectors * values[..., None, :] ** (phi / 2)) @ vectors.mT
        sds.append((factor @ factor.mT).inverse().diagonal(dim1=-2, dim2=-1).sqrt())
        factors.append(vech(sds[-1][..., None] * factor))
    return torch.stack(factors, -2), torch.stack(sds, -2)


@settings(deadline=None, max_examples=20)
@given(st.sampled_from([(), (1,), (3, 3)]), st.integers(1, 6), st.sampled_from([2, 3]), st.floats(-0.99, 0.99))
def test_the_path_and_its_gradients_are_those_of_a_loop(batch, days, size, phi):
    given = [tensor.requires_grad_() for tensor in inputs(batch, days, size, phi)]
    found, expected = precision_path(*given), by_loop(*given)
    torch.testing.assert_close(found, expected)
    weights = torch.randn_like(found[0])
    ours, theirs = (torch.autograd.grad(each[0], given, weights, materialize_grads=True) for each in (found, expected))
    ours, theirs = ((noise, scale + scale.mT, phi) for noise, scale, phi in (ours, theirs))
    torch.testing.assert_close(ours, theirs, rtol=1e-7, atol=1e-7)


def test_equal_eigenvalues_have_a_gradient():
    noise, scale = vech(torch.eye(3).double()).repeat(4, 1), 2 * torch.eye(3).double()[None]
    given = noise.requires_grad_(), torch.tensor([[0.6]]).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda noise, phi: precision_path(noise, scale, phi)[0], given)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_chain_that_overflows_leaves_the_others_alone(dtype):
    noise, scale, phi = (tensor.to(dtype) for tensor in inputs((20,), 600, 3))
    before = precision_path(noise, scale, phi)[0]
    noise[1, 5] = torch.inf
    after = precision_path(noise, scale, phi)[0]
    assert after.dtype == dtype
    assert after[1, 5:].isnan().all()
    assert after[2:].equal(before[2:])
