"""Draws of parameters, laid out as ArviZ takes them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfilter.ops import display


class ParameterDraws(NamedTuple):
    """What `sample_parameters` returns, on the CPU.

    Attributes:
        posterior: The draws of each parameter, `[chains, draws, ...]`.
        sample_stats: `[chains, draws]` each. "lp" is the estimated log-density on the unconstrained
            scale, "acceptance_rate" the chance that the step had, and "failed" whether it was
            refused because the filter failed or the data were impossible there.
        noise: The standard deviation of the log-likelihood's estimate where the chains ended.
    """

    posterior: dict[str, Tensor]
    sample_stats: dict[str, Tensor]
    noise: float

    @property
    def r_hat(self) -> dict[str, Tensor]:
        """Split R-hat for each entry of each parameter. It is near 1 if the chains agree."""
        return {name: _split_r_hat(x.double()) for name, x in self.posterior.items()}

    def numpy(self) -> dict[str, dict[str, np.ndarray]]:
        """The groups "posterior" and "sample_stats", for `arviz.from_dict`."""
        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        return {
            key: {name: x.numpy() for name, x in group.items()} for key, group in groups.items()
        }

    def __repr__(self) -> str:
        return display.describe("ParameterDraws", self.posterior)


def _split_r_hat(x: Tensor) -> Tensor:
    half = x.shape[1] // 2
    within, means = torch.var_mean(torch.cat([x[:, :half], x[:, -half:]]), 1)
    return ((half - 1) / half + means.var(0) / within.mean(0)).sqrt()
