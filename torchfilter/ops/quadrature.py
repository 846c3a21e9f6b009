"""Rules for expectations under N(0, I): nodes `[N, D]` and positive weights `[N]`, in float64."""

import math

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

MOST_NODES = 2**18


def gauss_hermite(size: int, order: int) -> tuple[Tensor, Tensor]:
    """`order` nodes an axis, exact up to degree 2 order - 1 in each. Tiny weights are dropped."""
    if order > 300 or order**size > MOST_NODES:
        raise ValueError(
            f"order is {order}, which makes {order}^{size} nodes; expected at most 300 an axis "
            f"and {MOST_NODES} in all (lower it, or use quadrature='cubature')"
        )
    line, mass = (torch.from_numpy(values) for values in hermegauss(order))
    nodes = torch.cartesian_prod(*[line] * size).reshape(-1, size)
    weights = torch.cartesian_prod(*[mass / mass.sum()] * size).reshape(-1, size).prod(-1)
    kept = weights > 1e-17
    return nodes[kept], weights[kept] / weights[kept].sum()


def cubature(size: int) -> tuple[Tensor, Tensor]:
    """2D nodes on the axes, exact up to degree 3."""
    axes = math.sqrt(size) * torch.eye(size, dtype=torch.float64)
    return torch.cat([axes, -axes]), axes.new_full((2 * size,), 1 / (2 * size))


def unscented(size: int) -> tuple[Tensor, Tensor]:
    """The centre and 2D nodes, with κ = 3 - D, but at least 1 so that no weight is negative."""
    kappa = max(3 - size, 1)
    nodes, weights = cubature(size)
    share = size / (size + kappa)
    centre = nodes.new_zeros(1, size)
    return torch.cat([centre, nodes / math.sqrt(share)]), torch.cat(
        [1 - share + centre[:, 0], share * weights]
    )
