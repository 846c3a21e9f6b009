import pytest
import torch
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

from torchfilter.compiler.cuda import device
from torchfilter.ops import rows


def require_room(f, capabilities=(80, 90)):
    """The filter's last kernels compile, and fit the shared memory of even a consumer card."""
    for capability in capabilities:
        found = f.compilation.resources(capability)
        assert found
        assert all(x.shared <= 99 * 1024 for x in found)


class Graph(TorchDispatchMode):
    """Like a CUDA graph, it replays operators on the memory that they had, and runs no Python."""

    def __init__(self):
        super().__init__()
        self.launches, self.replays = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        out = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.launches.append((func, args, kwargs or {}, out))
        return out

    @torch.no_grad()
    def replay(self):
        self.replays += 1
        for func, args, kwargs, out in self.launches:
            found = func(*args, **kwargs)
            for old, new in zip(*map(_pytree.tree_leaves, (out, found)), strict=True):
                if isinstance(old, torch.Tensor) and old.data_ptr() != new.data_ptr():
                    old.copy_(new)


@pytest.fixture
def graphs(monkeypatch):
    """The CPU passes for a GPU. Gives the graphs that have been recorded."""
    made = []

    def record(jobs, _):
        for job in jobs:
            with Graph() as graph:
                job()
            made.append(graph)
        return [graph.replay for graph in made[-len(jobs) :]]

    torch.compiler.reset()
    monkeypatch.setattr(rows, "HOST_DEVICES", ())
    monkeypatch.setattr(device, "is_gpu", lambda x: True)
    monkeypatch.setattr(device, "record", record)
    yield made
    torch.compiler.reset()
