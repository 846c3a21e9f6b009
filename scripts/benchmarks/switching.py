"""The variance of the log-likelihood of a switching model, against the CPU time that it takes."""

import math
import time

import torch

import torchfilter as tfl

RUNS, STEPS = 64, 100


def turning(rate: float) -> torch.Tensor:
    """A step of position and velocity in the plane, at so many radians a step."""
    generator = torch.tensor([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -rate], [0, 0, rate, 0.0]])
    return torch.linalg.matrix_exp(generator)


def models() -> dict[str, tfl.StateSpaceModel]:
    calm = tfl.SwitchingLinearGaussian(
        [[0.95, 0.05], [0.1, 0.9]], [[[0.95]], [[0.5]]], [0.1, 2.0], [0.5, 0.5]
    )
    matrices, noise = torch.stack([turning(w) for w in (0, 0.3, -0.3)]), 0.05 * torch.eye(4)
    manoeuvres = tfl.SwitchingLinearGaussian(
        0.85 * torch.eye(3) + 0.05, matrices, noise.expand(3, 4, 4), torch.ones(3) / 3
    )
    return {
        "Calm or wild: D = 1, K = 2": tfl.StateSpaceModel(
            tfl.Gaussian([0.0], 1.0), calm, tfl.GaussianObservation(1.0, 0.5)
        ),
        "A turning target: D = 4, K = 3": tfl.StateSpaceModel(
            tfl.Gaussian([0.0, 0.0, 2.0, 0.0], 1.0),
            manoeuvres,
            tfl.GaussianObservation(torch.eye(4)[:2], 1.0),
        ),
    }


def measure(f: tfl.Filter, y: torch.Tensor) -> tuple[float, float]:
    """Milliseconds a run, and the variance."""
    f(y[:3].expand(RUNS, -1, -1))
    start = time.process_time()
    found = f(y.expand(RUNS, -1, -1)).log_likelihood
    return 1e3 * (time.process_time() - start) / RUNS, found.var().item()


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    for name, model in models().items():
        torch.manual_seed(0)
        y = model.simulate(STEPS)[1]
        cost, variance = measure(tfl.SwitchingFilter(model, 32, validate=False), y)
        count, rival = 64, (0.0, math.nan)
        while rival[0] < cost:  # The bootstrap filter gets at least as long.
            count = count * 3 // 2
            rival = measure(tfl.ParticleFilter(model, count, validate=False), y)
        print(
            f"{name}. Switching, N = 32: {cost:.1f} ms, variance {variance:.2g}. Bootstrap, "
            f"N = {count}: {rival[0]:.1f} ms, variance {rival[1]:.2g}."
        )


if __name__ == "__main__":
    main()
