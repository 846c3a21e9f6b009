"""Each filter with each kind of signal and observation: an oracle's answer, or a refusal."""

import itertools
import math
import re
from pathlib import Path

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchfilter as tfl
from tests.contract.kinds import FILTERS, SENSORS, SIGNALS, pose
from tests.helpers import close, f64, gradients, seeded

PAGE = (Path(__file__).parents[2] / "docs" / "filters.md").read_text(encoding="utf-8")
EXACT = tfl.HMMFilter, tfl.WonhamFilter, tfl.KalmanFilter, tfl.KalmanBucyFilter, tfl.BenesFilter
# For the mean, which the data move by 0.66 or more, and for the log-likelihood.
TOLERANCES = {
    **dict.fromkeys(EXACT, (1e-8, 1e-8)),
    tfl.SwitchingFilter: (1e-8, 1e-8),
    tfl.GridFilter: (0.02, 0.03),
    tfl.AssumedDensityFilter: (0.02, 0.1),
    tfl.ParticleFilter: (0.05, 0.12),
    tfl.AuxiliaryParticleFilter: (0.05, 0.12),
}
ROUGH = 0.12, 0.25  # The others linearise, or take an ensemble for a Gaussian.


def ticked(row):
    """The filters that the table in the docs allows."""
    (cells,) = re.findall(rf"(?m)^\| {re.escape(row)} \|(.*)\|$", PAGE)
    return {kind for kind, cell in zip(FILTERS, cells.split("|"), strict=True) if cell.strip()}


def is_a_model(signal, sensor):
    finite = "Chain" in signal
    in_time = "Diffusion" not in sensor or SIGNALS[signal].build().continuous
    return in_time and (finite or not ("table" in sensor or "()" in sensor))


PAIRS = list(itertools.product(SIGNALS, SENSORS))
MODELS = [pair for pair in PAIRS if is_a_model(*pair)]


def test_no_filter_is_left_out():
    offered = [getattr(tfl, name) for name in tfl.__all__ if name.endswith("Filter")]
    assert set(offered) == {tfl.Filter, *FILTERS}


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if pair not in MODELS], ids=str)
def test_parts_that_make_no_model_are_refused(pair):
    with pytest.raises(ValueError, match=r"observation is a .* signal is .*; expected"):
        pose(*pair)


@pytest.mark.parametrize(("signal", "sensor"), MODELS)
@torch.no_grad()
def test_each_filter_agrees_with_the_oracle_or_names_those_that_do(signal, sensor):
    model, call, levels, mean, log_likelihood = pose(signal, sensor)
    serving = ticked(signal) & ticked(sensor)
    names = ", ".join(sorted(kind.__name__ for kind in serving))
    for kind, arguments in FILTERS.items():
        if kind not in serving:
            with pytest.raises(ValueError, match=rf"^{kind.__name__} needs .*: {names}$"):
                kind(model, *arguments)
            continue
        out = kind(model, *arguments)(**call)
        gaps = (
            abs((out.mean @ levels).numpy() - mean).max(),
            abs(out.log_likelihood - log_likelihood),
        )
        limits = TOLERANCES.get(kind, ROUGH)
        assert all(gap < limit for gap, limit in zip(gaps, limits, strict=True)), (kind, gaps)


SCALES = st.sampled_from([0.0, 1e-30, 1e-6, 1.0, 1e6, 1e30])


@pytest.mark.filterwarnings("ignore:.*edge")
@settings(max_examples=60)
@given(st.sampled_from(MODELS), SCALES, SCALES, st.booleans(), st.integers(0, 999))
@example(("`LinearSDE`", "`DiffusionObservation`, a matrix"), 1e30, 1e-30, True, 0)
def test_wild_data_give_finite_results_or_flags_or_a_clear_error(pair, size, dt, single, seed):
    model, call, *_ = pose(*pair)
    noise = torch.randn(2, *call["y"].shape, generator=seeded(seed), dtype=torch.float64)
    y = (size * noise).masked_fill(noise > 1, math.nan)
    y = y.abs().round() if re.search("Poisson|Categorical", pair[1]) else y
    if "Marked" in pair[1]:
        y = torch.where(torch.tensor([0, 0, 1, 0, 1]) > 0, y, call["y"])
    for kind in ticked(pair[0]) & ticked(pair[1]):
        arguments = [min(x, 41) if isinstance(x, int) else x for x in FILTERS[kind]]
        f = kind(model.float() if single else model, *arguments)
        try:
            out = f(y, dt=call["dt"] and dt)
        except ValueError as error:
            out = str(error)
        if isinstance(out, str):
            assert re.match(r"(y|dt)\b.*; expected", out)
            continue
        assert out.mean.isfinite().all(), kind
        assert (out.variance >= 0).all(), kind
        assert (out.step_log_likelihood.isfinite() != out.failed).all(), kind


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4), st.integers(0, 3))
def test_random_linear_models_give_every_gaussian_filter_one_answer(seed, size, channels, rank):
    def draw(*shape):
        return torch.randn(shape, generator=source, dtype=torch.float64)

    source = seeded(seed)
    matrix, h, root = (
        torch.nn.Parameter(draw(size, size) / 2),
        draw(channels, size),
        draw(size, rank),
    )
    noise, y = draw(channels).exp(), draw(2, 4, channels)
    y[draw(2, 4, channels) > 0.7] = math.nan
    initial = tfl.Gaussian(draw(size), f64(rank % 2))
    linear = tfl.StateSpaceModel(
        initial, tfl.LinearGaussian(matrix, root @ root.T), tfl.GaussianObservation(h, noise)
    )
    opaque = tfl.StateSpaceModel(
        initial,
        tfl.NonlinearGaussian(lambda x: x @ matrix.T, root @ root.T),
        tfl.GaussianObservation(lambda x: x @ h.T, noise),
    )
    expected = tfl.KalmanFilter(linear)(y)
    wanted = gradients(expected.log_likelihood.sum(), linear)
    for f in (
        tfl.KalmanFilter(linear, parallel=True),
        tfl.ExtendedKalmanFilter(opaque),
        tfl.AssumedDensityFilter(opaque, "cubature"),
    ):
        out = f(y)
        for found, right in zip(out[:4], expected[:4], strict=True):
            close(found, right, 1e-6)
        found = gradients(out.log_likelihood.sum(), linear)
        assert found.isfinite().all()
        if rank >= size:  # Otherwise the nodes of a quadrature have no derivative off their plane.
            close(found, wanted, 1e-5)
