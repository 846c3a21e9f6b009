import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def close(actual, expected, tolerance=1e-9):
    """Compare tensors, arrays or lists, on any device, in float64."""
    a, b = (
        v.detach().cpu().double()
        if isinstance(v, torch.Tensor)
        else torch.tensor(np.array(v, float))
        for v in (actual, expected)
    )
    torch.testing.assert_close(
        a, b.expand_as(a) if b.ndim == 0 else b, rtol=tolerance, atol=tolerance
    )


def within_error(samples, expected, sigmas=4.5):
    """The mean of independent `samples` (first axis) is `expected`, up to its standard error."""
    samples = torch.as_tensor(samples).detach().double().cpu()
    expected = torch.as_tensor(expected, dtype=torch.float64).detach().cpu()
    error = samples.std(0) / len(samples) ** 0.5
    gap = (samples.mean(0) - expected).abs()
    assert (gap <= sigmas * error + 1e-9).all(), f"off by {gap} with standard error {error}"


def gradients(loss, module):
    parameters = [p for p in module.parameters() if p.requires_grad]
    found = torch.autograd.grad(loss, parameters, materialize_grads=True)
    return torch.cat([g.flatten() for g in found])


def f64(values):
    return torch.tensor(np.array(values, float))


def random_covariance(rng, size, rank=None):
    root = rng.normal(size=(size, size if rank is None else rank))
    return root @ root.T + (0.1 * np.eye(size) if rank is None else 0)


class Largest(TorchDispatchMode):
    """Notes the size of the largest tensor that is made under it."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        self.size = max(self.size, out.numel() if isinstance(out, torch.Tensor) else 0)
        return out
