"""One model of each kind, with a state of one dimension or two values, and its laws in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special, stats
from torch import distributions

import torchfilter as tfl
from tests import oracles
from tests.helpers import f64

DT = 0.1
GRID, LEVELS = np.linspace(-5, 5, 401), np.array([-0.6, 0.9])
FILTERS = {
    tfl.HMMFilter: (),
    tfl.WonhamFilter: (),
    tfl.KalmanFilter: (),
    tfl.KalmanBucyFilter: (),
    tfl.BenesFilter: (),
    tfl.GridFilter: ([(-5, 5)], 161),
    tfl.AssumedDensityFilter: (),
    tfl.ExtendedKalmanFilter: (),
    tfl.ParticleFilter: (8000,),
    tfl.AuxiliaryParticleFilter: (8000,),
    tfl.FeedbackParticleFilter: (4000,),
    tfl.EnsembleKalmanFilter: (4000,),
    tfl.ParticleFlowFilter: (4000,),
    tfl.SwitchingFilter: (16,),
}


def normal(mean, variance):
    """The transition matrix on the grid, up to a factor for each row."""
    return stats.norm.pdf(GRID, mean[:, None], variance**0.5)


class Logistic(tfl.Signal):
    def sample(self, x, step):
        return 0.9 * x + 0.2 * step.noise.uniform(x).logit()


class Dense(Logistic):
    def log_prob(self, moved, x, step):
        return -(2 * ((moved - 0.9 * x) / 0.4).cosh().log() + np.log(0.8)).sum(-1)


class Secant(tfl.Observation):
    def __init__(self, level):
        super().__init__()
        self.level = level

    def log_prob(self, x, y, step):
        return -(2 * (y - self.level(x))).cosh().log().sum(-1)


class Moves(NamedTuple):
    build: Callable
    transition: np.ndarray


def _sde():
    move, noise = oracles.discretise(-np.eye(1), np.eye(1), DT)
    return normal(move.item() * GRID, noise.item())


def _jumps():
    still = GRID - DT * GRID
    return sum(stats.poisson.pmf(k, DT) * normal(still + 0.5 * k, DT) for k in range(6))


RATES = np.array([[-1.0, 1.0], [2.0, -2.0]])
STAYS = np.array([[0.9, 0.1], [0.2, 0.8]])
LOGISTIC = stats.logistic.pdf(GRID, 0.9 * GRID[:, None], 0.2)
# The keys are the rows of the table in docs/filters.md.
SIGNALS = {
    "`MarkovChain`": Moves(lambda: tfl.MarkovChain(f64(STAYS)), STAYS),
    "`ContinuousMarkovChain`": Moves(
        lambda: tfl.ContinuousMarkovChain(f64(RATES)), linalg.expm(DT * RATES)
    ),
    "`LinearGaussian`": Moves(lambda: tfl.LinearGaussian(0.9, 0.1), normal(0.9 * GRID, 0.1)),
    "`LinearSDE`": Moves(lambda: tfl.LinearSDE(-1.0, 1.0), _sde()),
    "`BenesSDE`": Moves(
        lambda: tfl.BenesSDE(f64([0.6]), 1.0), normal(GRID, DT) * np.cosh(0.6 * GRID)
    ),
    "`NonlinearGaussian`": Moves(
        lambda: tfl.NonlinearGaussian(lambda x: 0.7 * x + 0.2 * x.sin(), 0.1),
        normal(0.7 * GRID + 0.2 * np.sin(GRID), 0.1),
    ),
    "`JumpDiffusion`": Moves(
        lambda: tfl.JumpDiffusion(lambda x: -x.sin(), 1.0), normal(GRID - DT * np.sin(GRID), DT)
    ),
    "`JumpDiffusion` with jumps": Moves(
        lambda: tfl.JumpDiffusion(torch.neg, 1.0, jump=0.5, jump_rate=1.0), _jumps()
    ),
    # Each regime is drawn afresh, which keeps the state alone a Markov chain.
    "`SwitchingLinearGaussian`": Moves(
        lambda: tfl.SwitchingLinearGaussian(
            f64([[0.7, 0.3]] * 2), f64([[[0.9]], [[0.5]]]), f64([0.1, 0.2]), f64([0.5, 0.5])
        ),
        0.7 * normal(0.9 * GRID, 0.1) + 0.3 * normal(0.5 * GRID, 0.2),
    ),
    "`DistributionSignal`": Moves(
        lambda: tfl.DistributionSignal(lambda x: distributions.StudentT(9, 0.9 * x, 0.3)),
        stats.t.pdf(GRID, 9, 0.9 * GRID[:, None], 0.3),
    ),
    "Your own `Signal`": Moves(Logistic, LOGISTIC),
    "Your own `Signal` with a density": Moves(Dense, LOGISTIC),
}


class Sensor(NamedTuple):
    """`build` gets the matrix and the function that give a state's level, and dt."""

    build: Callable
    y: np.ndarray
    log_likelihood: Callable


def bend(s):
    return s + 0.05 * s**3


def gauss(y, mean, variance):
    return stats.norm.logpdf(y, mean, variance**0.5)


def symbols(level):
    return lambda x: torch.cat([-level(x), level(x)], dim=-1).softmax(-1)


def marked(y, s, dt):
    rates, marks = np.exp(np.outer([0.5, -0.5], s)), y[0, 2::2]
    intensities = stats.norm.pdf(marks[~np.isnan(marks), None], [1, -1], 0.8) @ rates
    return (np.log(intensities).sum(0) - rates.sum(0))[None]


NAN = np.nan
EVENTS = np.array(
    [[2, 0, 1.2, 0, 0.9], [2, 0, 0.7, 0, 1.4], [1, 0, 1.5, NAN, NAN], [2, 0, 1.1, 0, 1.9]]
)
SAMPLES, ONES = np.array([[1.0], [1.3], [0.8], [1.2]]), np.ones((4, 1))
SCORES = np.array([[-2.0, 0.0], [-1.0, 0.5], [0.0, -0.3], [-3.0, -1.0]])
SENSORS = {
    "`GaussianObservation`, a matrix": Sensor(
        lambda h, level, dt: tfl.GaussianObservation(h, 0.5),
        SAMPLES,
        lambda y, s, dt: gauss(y, s, 0.5),
    ),
    "`GaussianObservation`, a function": Sensor(
        lambda h, level, dt: tfl.GaussianObservation(lambda x: bend(level(x)), 0.5),
        SAMPLES,
        lambda y, s, dt: gauss(y, bend(s), 0.5),
    ),
    "`GaussianObservation`, `cov` of the state": Sensor(
        lambda h, level, dt: tfl.GaussianObservation(h, lambda x: 0.5 * (level(x) / 4).exp()),
        SAMPLES,
        lambda y, s, dt: gauss(y, s, 0.5 * np.exp(s / 4)),
    ),
    "`DiffusionObservation`, a matrix": Sensor(
        lambda h, level, dt: tfl.DiffusionObservation(h, 0.1),
        1.3 * DT * SAMPLES,
        lambda y, s, dt: gauss(y, s * dt, 0.1 * dt),
    ),
    "`DiffusionObservation`, a function": Sensor(
        lambda h, level, dt: tfl.DiffusionObservation(lambda x: bend(level(x)), 0.1),
        1.3 * DT * SAMPLES,
        lambda y, s, dt: gauss(y, bend(s) * dt, 0.1 * dt),
    ),
    "`PoissonObservation`": Sensor(
        lambda h, level, dt: tfl.PoissonObservation(lambda x: 4 / dt * (0.4 * level(x)).exp()),
        np.array([[7.0], [8], [5], [9]]),
        lambda y, s, dt: stats.poisson.logpmf(y, 4 * np.exp(0.4 * s)),
    ),
    "`MarkedObservation`": Sensor(
        lambda h, level, dt: tfl.MarkedObservation(
            tfl.MixtureIntensity(
                lambda x: torch.cat([level(x), -level(x)], -1).mul(0.5).exp() / dt,
                centres=f64([1, -1]),
                width=0.8,
            )
        ),
        EVENTS,
        marked,
    ),
    "`CategoricalObservation`, a function": Sensor(
        lambda h, level, dt: tfl.CategoricalObservation(symbols(level)),
        ONES,
        lambda y, s, dt: special.log_expit(2 * s * y),
    ),
    "`CategoricalObservation`, a table": Sensor(
        lambda h, level, dt: tfl.CategoricalObservation(f64([[0.8, 0.2], [0.3, 0.7]])),
        ONES,
        lambda y, s, dt: y * np.log([0.2, 0.7]),
    ),
    "`DistributionObservation`": Sensor(
        lambda h, level, dt: tfl.DistributionObservation(
            lambda x: distributions.StudentT(9, level(x), 0.7)
        ),
        SAMPLES,
        lambda y, s, dt: stats.t.logpdf(y, 9, s, 0.7),
    ),
    "`LogLikelihood(fn)`": Sensor(
        lambda h, level, dt: tfl.LogLikelihood(lambda x, y: -(2 * (y - level(x))).cosh().log()),
        SAMPLES,
        lambda y, s, dt: -np.log(np.cosh(2 * (y - s))),
    ),
    "`LogLikelihood()`": Sensor(lambda h, level, dt: tfl.LogLikelihood(), SCORES, lambda y, *_: y),
    "Your own `Observation`": Sensor(
        lambda h, level, dt: Secant(level),
        SAMPLES,
        lambda y, s, dt: -np.log(np.cosh(2 * (y - s))),
    ),
}


def pose(signal, sensor):
    """The model, the arguments of its call, and the oracle's mean levels and log-likelihood."""
    moves, sensor = SIGNALS[signal], SENSORS[sensor]
    part, finite = moves.build(), len(moves.transition) == 2
    dt, h = DT if part.continuous else 1.0, f64([LEVELS if finite else [1.0]])
    initial, states, prior = tfl.Gaussian(f64([0]), 0.5), GRID, np.exp(-(GRID**2))
    if finite:
        initial, states, prior = tfl.Categorical(f64([0.6, 0.4])), LEVELS, np.array([0.6, 0.4])
    elif isinstance(part, tfl.BenesSDE):
        initial, prior = part.prior(f64([0]), 0.5), prior * np.cosh(0.6 * GRID)
    model = tfl.StateSpaceModel(
        initial, part, sensor.build(h, lambda x: x @ h.T.to(x), dt)
    ).double()
    means, total = oracles.grid_filter(
        states,
        prior,
        moves.transition,
        lambda y: sensor.log_likelihood(y, states, dt),
        sensor.y[None],
    )
    call = {"y": f64(sensor.y), "dt": DT if part.continuous else None}
    return model, call, h[0], means[0], total[0]
