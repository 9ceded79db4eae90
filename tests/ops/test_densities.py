"""Each compiled density equals its plain torch reference, however it is called."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsv.ops import autoregression, tridiagonal, univariate


def uniform(*shape, low=-1.0, high=1.0):
    return torch.empty(shape, dtype=torch.float64).uniform_(low, high)


def dynamics(*shape):
    """A mean, a persistence, a variance and a correlation for each series."""
    return torch.stack([uniform(*shape), 0.95 * uniform(*shape), uniform(*shape, low=0.1), 0.9 * uniform(*shape)], -1)


def autoregression_case(batch, steps, with_gaps=0):
    theta, seen = dynamics(*batch, 3), (uniform(*batch, with_gaps, steps) < 0).double()
    theta[..., 2, 3] = 0
    return autoregression.log_density, [theta, uniform(*batch, 3, steps), uniform(2, steps)], [seen], []


def tridiagonal_case(batch, steps):
    root = uniform(*batch, steps, 3, 3)
    return tridiagonal.log_density, [root @ root.mT + 4 * torch.eye(3), uniform(steps, 3), uniform(steps, 3)], [], []


def univariate_case(batch, steps, in_mean=True, moving_average=False, student=False, scales=False):
    mean = uniform(2, 3) * torch.tensor([1, in_mean, moving_average])
    theta = torch.cat([dynamics(2), mean, uniform(2, 1, low=3, high=20)], -1)
    seen = ((uniform(*batch, 2, steps) < 0.5) | moving_average).double()
    inputs = [theta, uniform(*batch, 4 if scales else 2, steps)]
    return univariate.log_density, inputs, [seen * uniform(2, steps), seen], [in_mean, moving_average, student]


CASES = {
    "autoregression": autoregression_case,
    "autoregression with gaps": partial(autoregression_case, with_gaps=2),
    "tridiagonal": tridiagonal_case,
    "normal": univariate_case,
    "moving average": partial(univariate_case, moving_average=True),
    "student": partial(univariate_case, student=True),
    "student scales": partial(univariate_case, student=True, scales=True, moving_average=True),
}


def value_and_gradients(function, inputs):
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    value = function(inputs)
    weights = torch.linspace(1, 2, value.numel(), dtype=value.dtype).view(value.shape)
    gradients = torch.autograd.grad(value, inputs, weights, materialize_grads=True)
    return value, *gradients


def assert_matches_reference(case, call):
    operator, inputs, constants, flags = case
    expected = value_and_gradients(lambda tensors: operator.reference(*tensors, *constants, *flags), inputs)
    found = value_and_gradients(lambda tensors: call(operator, tensors, constants, flags), inputs)
    torch.testing.assert_close(found, expected)


def plain_call(operator, *arguments):
    return operator(*arguments)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=12)
@given(batch=st.sampled_from([(), (1,), (3,), (2, 2)]), steps=st.integers(1, 12), seed=st.integers(0, 1000))
def test_the_kernel_equals_the_reference(name, batch, steps, seed):
    torch.manual_seed(seed)
    assert_matches_reference(CASES[name](batch, steps), plain_call)


@pytest.mark.parametrize("name", ["autoregression", "tridiagonal", "student"])
def test_the_operator_is_traced_whole_and_transformed(name):
    torch.manual_seed(0)
    case = operator, inputs, constants, flags = CASES[name]((), 5)
    torch.compiler.reset()
    assert_matches_reference(case, torch.compile(plain_call, backend="aot_eager", fullgraph=True))
    digits = "".join(str(int(flag)) for flag in flags)
    torch.library.opcheck(operator.registered, ([*inputs, *constants], digits), test_utils="test_faketensor")

    def density(first):
        return operator([first, *inputs[1:]], constants, flags)

    expected = value_and_gradients(lambda tensors: density(*tensors), inputs[:1])[1]
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(density))(inputs[0][None])[0], expected)


def test_a_wrong_leverage_in_the_reference_is_caught(monkeypatch):
    monkeypatch.setattr(autoregression, "leverage_terms", lambda rho, sigma, known: (rho * sigma, sigma))
    torch.manual_seed(0)
    with pytest.raises(AssertionError):
        assert_matches_reference(univariate_case((), 5), plain_call)


def test_the_block_integral_is_the_dense_one():
    torch.manual_seed(0)
    _, (diagonal, coupling, linear), _, _ = tridiagonal_case((), 7)
    below = torch.diag(coupling[1:].flatten(), -3)
    precision, b = torch.block_diag(*diagonal) + below + below.T, linear.flatten()
    expected = (b @ torch.linalg.solve(precision, b) - precision.logdet()) / 2
    torch.testing.assert_close(tridiagonal.log_density((diagonal, coupling, linear)), expected)
    assert tridiagonal.log_density((-diagonal, coupling, linear)).isnan()
    assert tridiagonal.reference(-diagonal, coupling, linear).isnan()


def test_single_precision_and_other_devices_keep_their_type():
    torch.manual_seed(0)
    operator, inputs, seen, _ = autoregression_case((2,), 4)
    assert operator([tensor.float() for tensor in inputs], seen).dtype == torch.float32
    assert operator([tensor.to("meta") for tensor in inputs], [seen[0].to("meta")]).shape == (2,)
