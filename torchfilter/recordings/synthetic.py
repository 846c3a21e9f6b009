"""Simulated recordings, for trying the decoders without data."""

import numpy as np

from torchfilter.recordings.recording import Recording


def simulate_place_cells(
    seconds: float = 300.0, units: int = 30, dt: float = 0.05, seed: int = 0
) -> Recording:
    """A rat that runs laps on a 200 cm track and rests at its ends.

    Each cell has one field, fires more in one running direction, and has a gain that fluctuates,
    so that its counts are burstier than Poisson.
    """
    rng = np.random.default_rng(seed)
    bins, length = round(seconds / dt), 200.0
    legs, outward = [np.zeros(0)], True
    while sum(map(len, legs)) < bins + 2:
        run = (1 - np.cos(np.linspace(0, np.pi, round(rng.uniform(3, 7) / dt) + 2))) * length / 2
        run = run if outward else run[::-1]
        legs += [run, np.full(round(rng.uniform(1, 5) / dt), run[-1])]
        outward = not outward
    position = np.concatenate(legs)[: bins + 2]
    heading = np.tanh(np.gradient(position, dt) / 20)[:bins, None]
    position = position[:bins, None]
    centres, widths = rng.uniform(-5, length + 5, units), rng.uniform(8, 20, units)
    field = np.exp(-0.5 * ((position - centres) / widths) ** 2)
    direction = 1 + rng.uniform(-0.9, 0.9, units) * heading
    rate = 0.2 + rng.uniform(4, 15, units) * field * direction
    gain = np.repeat(rng.gamma(3, 1 / 3, (bins // 5 + 1, units)), 5, axis=0)[:bins]
    return Recording(rng.poisson(rate * gain * dt), position + rng.normal(0, 0.5, (bins, 1)), dt)
