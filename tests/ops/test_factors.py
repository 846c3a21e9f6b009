import pytest
import torch

from tests.helpers import close
from torchfilter.ops.factors import factorise


def factors(x):
    eye = torch.eye(x.shape[-1], dtype=x.dtype)
    return tuple(factorise(x @ x.mT + eye, eye))


@pytest.mark.parametrize("size", [1, 3])
def test_the_factors_and_all_their_derivatives(size):
    x = torch.randn(2, size, size, dtype=torch.float64, requires_grad=True)
    lower, inverse = factors(x)
    close(lower @ lower.mT, x @ x.mT + torch.eye(size))
    close(inverse, lower.inverse())
    assert torch.autograd.gradcheck(factors, x, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(factors, x)
