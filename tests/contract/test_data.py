"""Every call takes every kind of array, and reads it as it would the plain tensor."""

import math

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence

import torchfilter as tfl
from tests.helpers import close, f64, gradients, seeded

pytestmark = pytest.mark.filterwarnings("ignore:.*(prototype|beta|MaskedTensor):UserWarning")
GAP = [False, True, False]
LENGTHS = [2, 4, 1]


def unit(offset=None):
    signal = tfl.LinearGaussian(1.0, 1.0, offset)
    parts = tfl.Gaussian([0.0], 1.0), signal, tfl.GaussianObservation(1.0, 1.0)
    return tfl.KalmanFilter(tfl.StateSpaceModel(*parts)).double()


def pandas():
    return pytest.importorskip("pandas")


def hide(y):
    """NaN as a masked 999, with the axes stored backwards in the other byte order."""
    values = np.flip(np.flip(y.nan_to_num(999).numpy()).astype(">f8"))
    return np.ma.masked_array(values, y.isnan().numpy())


def cut(x):
    return [row[:n] for row, n in zip(x, LENGTHS, strict=True)]


SERIES = {
    "masked": lambda: np.ma.masked_array([[1.0], [999], [2]], GAP),
    "masked integers": lambda: np.ma.masked_array(np.uint16([1, 999, 2]), GAP),
    "masked rows": lambda: list(np.ma.masked_array([[1.0], [999], [2]], GAP)),
    "masked tensor": lambda: torch.masked.masked_tensor(f64([1, 999, 2]), ~torch.tensor(GAP)),
    "None": lambda: [1, None, 2],
    "reversed": lambda: np.float16([2, math.nan, 1])[::-1],
    "series": lambda: pandas().Series([1, None, 2], index=[7, 5, 6], dtype="Int64"),
    "frame": lambda: pandas().DataFrame({"a": [1, None, 2]}, dtype="Float32"),
    "objects": lambda: pandas().DataFrame({"a": [1, pandas().NA, 2.0]}),
}


@pytest.mark.parametrize("kind", SERIES)
def test_a_series_with_a_gap(kind):
    f, y = unit(), SERIES[kind]()
    close(f(y).mean[:, 0], [2 / 3, 2 / 3, 18 / 11])
    close(f.smooth(y).mean[:, 0], [10 / 11, 14 / 11, 18 / 11])


@pytest.mark.parametrize("gap", [np.ma.masked, [None], np.ma.masked_array([[999]], True)])
def test_a_gap_online(gap):
    f = unit()
    f.reset()
    close([f.step(y).mean.item() for y in (1, gap, np.float32(2))], [2 / 3, 2 / 3, 18 / 11])


def test_masked_is_missing_at_every_call(subject):
    f, (y, call) = subject.build(), subject.data(2, 3)
    y[0, 1], y[1, 0, 1] = math.nan, math.nan

    @torch.no_grad()
    def everything(y, inputs):
        torch.manual_seed(0)
        given = {"dt": subject.dt, "inputs": inputs}
        found = [f(y, **given).log_likelihood, f.smooth(y, **given).mean]
        found += [f.sample_paths(y, 2, **given), f.forecast(3, **given).mean]
        found += [f.viterbi(y, **given)] if hasattr(f, "viterbi") else []
        f.reset(2)
        found.append(f.step(y[:, 0], dt=subject.dt, inputs=inputs[:, 0]).mean)
        f.predict(dt=subject.dt, inputs=inputs[:, 1])
        return [*found, f.correct(y[:, 1]).mean]

    expected = everything(y, call["inputs"])
    for actual, wanted in zip(everything(hide(y), hide(call["inputs"])), expected, strict=True):
        close(actual, wanted, 1e-12)


def test_a_list_of_trials_is_a_batch_with_lengths(subject):
    f, (y, call) = subject.build(), subject.data(3, 4)
    dt = subject.dt and 0.05 + 0.1 * torch.rand(3, 4, dtype=torch.float64)
    u = call["inputs"].requires_grad_()

    def run(y, **call):
        out = f(y, **call, generator=seeded())
        loss = out.mean.sum() + out.log_likelihood.sum()
        slope = torch.autograd.grad(loss, u, retain_graph=True)[0]
        return out.mean, out.log_likelihood, out.state.time, slope, gradients(loss, f)

    expected = run(y, dt=dt, inputs=u, lengths=LENGTHS)
    found = run(cut(y.numpy()), dt=None if dt is None else cut(dt.tolist()), inputs=cut(u))
    for actual, wanted in zip(found, expected, strict=True):
        close(actual, wanted, 1e-12)


@pytest.mark.parametrize(
    "pack",
    [
        list,
        lambda trials: [trial[:, 0] for trial in trials],
        lambda trials: pack_sequence(trials, enforce_sorted=False),
        lambda trials: torch.nested.as_nested_tensor(trials),
        lambda trials: torch.nested.as_nested_tensor(trials, layout=torch.jagged),
    ],
)
def test_trials_equal_separate_runs_with_their_gradients(pack):
    f, y = unit(), torch.randn(3, 4, 1, dtype=torch.float64, requires_grad=True)
    alone = torch.stack([f(trial).log_likelihood for trial in cut(y)])
    together = f.smooth(pack(cut(y))).log_likelihood
    close(together, alone)
    close(*[torch.autograd.grad(x.sum(), y)[0] for x in (together, alone)])


def test_odd_trials():
    f = unit()
    close(f([[2.0], [], [2.0, None]]).mean[..., 0], [[4 / 3] * 2, [0, 0], [4 / 3] * 2])
    close(f(np.array([np.ones(2), np.ones(1)], object)).state.time, [2, 1])
    close(f(pack_sequence([torch.ones(2), torch.ones(2)])).state.time, [2, 2])
    close(f([np.ones(3), np.ones(2)], lengths=np.uint8([1, 2])).state.time, [1, 2])


def test_inputs_come_in_the_same_forms():
    f, y, u = unit(lambda u: u), torch.zeros(3, 4, 1), torch.randn(3, 4, 1)
    expected = f(y, inputs=u, lengths=LENGTHS).mean
    padding = torch.arange(4)[:, None] >= torch.tensor(LENGTHS)[:, None, None]
    close(f(y, inputs=hide(u.masked_fill(padding, math.nan)), lengths=LENGTHS).mean, expected)
    close(f(y, inputs=cut(u), lengths=LENGTHS).mean, expected)
    close(f(y[1, :, 0], inputs=u[1, :, 0].numpy()).mean, expected[1])
    totals = torch.stack([row.double().sum(0) for row in cut(u)])
    close(f.forecast(4, inputs=cut(u)).mean[:, -1], totals)
    runs = [f.model.simulate(4, inputs=x, generator=seeded())[0] for x in (u[0], hide(u[0, :, 0]))]
    close(*runs)


def test_losses_and_measures_read_labels_alike():
    f, y, x = unit(), torch.randn(3, 4, 1), torch.randn(3, 4, 1, dtype=torch.float64)
    expected = tfl.log_radon_nikodym(f.model, x, y, lengths=LENGTHS)
    close(tfl.log_radon_nikodym(f.model, cut(x), cut(y)), expected)
    out, x[1, 2] = f(cut(y), keep="belief"), math.nan
    expected = tfl.state_loss(f, out, x, LENGTHS)
    close(tfl.state_loss(f, out, hide(x), np.array(LENGTHS[::-1])[::-1]), expected)
    close(tfl.state_loss(f, out, cut(hide(x[..., 0]))), expected)


def test_a_model_s_terms():
    matrix = np.array([[0.5, 0.2], [0.0, 0.9]])

    def mean(form):
        signal = tfl.LinearGaussian(form(matrix), tfl.Covariance(form(np.eye(2))))
        parts = tfl.Gaussian([1.0, 2], 1.0), signal, tfl.GaussianObservation(form(matrix), 1.0)
        return tfl.KalmanFilter(tfl.StateSpaceModel(*parts))(np.ones((2, 2))).mean

    for form in (lambda a: hide(f64(a)), lambda a: f64(a).to_sparse(), pandas().DataFrame):
        close(mean(form), mean(f64))


MASKED = np.ma.masked_array([1.0, 999, 2], GAP)


def diffusing():
    parts = tfl.Gaussian([0.0], 1.0), tfl.LinearSDE(0.0, 1.0), tfl.GaussianObservation(1.0, 1.0)
    return tfl.KalmanFilter(tfl.StateSpaceModel(*parts), validate=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: unit(lambda u: u)([1, 2, 3], inputs=MASKED), r"inputs\[1\] is masked"),
        (lambda: diffusing()([1, 2, 3], dt=MASKED), r"dt\[1\] is masked"),
        (lambda: diffusing()([1, 2], dt=np.timedelta64(5, "ns")), "dt has dtype timedelta"),
        (lambda: unit()(np.ones((3, 2, 1)), lengths=MASKED), r"lengths\[1\] is masked"),
        (lambda: unit().initial_state(3, time=MASKED), r"time\[1\] is masked"),
        (lambda: tfl.Gaussian(MASKED, 1.0), r"mean\[1\] is masked"),
        (lambda: tfl.Covariance(MASKED), r"initial_value\[1\] is masked"),
        (lambda: tfl.GaussianTuning([0, 1, 2], MASKED, 1.0), r"width\[1\] is masked"),
        (lambda: unit()([[1, 2], [3]], lengths=[2, 2]), r"lengths\[1\] is 2; expected at most"),
        (lambda: diffusing()([[1, 2], [3]], dt=[[1], [1, 1]]), r"dt\[0\] has 1 steps; expected 2"),
        (lambda: unit()([[1, 2], [3]], inputs=[[1, 2], [3], []]), "inputs has 3 trials"),
        (lambda: unit()(None), "y is None"),
    ],
)
def test_what_cannot_be_read_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
