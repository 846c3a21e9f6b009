"""Shapes, missing data, padding, time steps and failures."""

import math

import pytest
import torch

import torchfilter as tfl
from tests.helpers import close, gradients, seeded


def objective(out):
    return out.mean.sum() + out.variance.sum() + out.log_likelihood.sum()


def test_shapes(subject, device):
    f, (y, call) = subject.build(device), subject.data(3, 5, device)
    out = f(y, **call, keep=["covariance", "predicted"])
    assert out.mean.shape == out.variance.shape == out.predicted_mean.shape == (3, 5, 2)
    assert out.step_log_likelihood.shape == out.failed.shape == (3, 5)
    assert not out.failed.any()
    close(out.log_likelihood, out.step_log_likelihood.sum(1))
    close(out.covariance.diagonal(dim1=-2, dim2=-1), out.variance)
    assert f.state is None
    assert f(y, **call).kept == {}


def test_one_sequence_has_no_batch_axis(subject, device):
    f, (y, call) = subject.build(device), subject.data(1, 4, device)
    batched = f(y, **call, generator=seeded())
    single = f(y[0], dt=call["dt"], inputs=call["inputs"][0], generator=seeded())
    close(single.mean, batched.mean[0])
    assert single.log_likelihood.shape == ()


def test_no_steps(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 0, device)
    out = f(y, **call, keep="covariance", lengths=[0, 0])
    assert (out.mean.shape, out.covariance.shape) == ((2, 0, 2), (2, 0, 2, 2))
    close(out.log_likelihood, [0, 0])
    close(out.state.time, [0, 0])


def test_missing_channel_is_marginalised(subject, device):
    if subject.draws_per_channel:
        pytest.skip("its noise has one entry for each channel; its own tests cover this case")
    y, call = subject.data(2, 4, device)
    y[..., 1] = math.nan
    both, one = subject.build(device), subject.build(device, subject.model(channels=1))
    out = both(y.requires_grad_(), **call, generator=seeded())
    expected = one(y[..., :1], **call, generator=seeded())
    for name in ("mean", "variance", "log_likelihood"):
        close(getattr(out, name), getattr(expected, name))
    objective(out).backward()
    assert all(p.grad.isfinite().all() for p in (y, *both.parameters()))


@pytest.mark.parametrize("missing", [2, 3])
def test_missing_steps_only_predict(subject, device, missing):
    f, (y, call) = subject.build(device), subject.data(2, 3, device)
    y[:, :missing] = math.nan
    out = f(y, **call, keep="predicted")
    close(out.mean[:, :missing], out.predicted_mean[:, :missing], 0)
    close(out.variance[:, :missing], out.predicted_variance[:, :missing], 0)
    assert (out.step_log_likelihood[:, :missing] == 0).all()
    assert (out.step_log_likelihood[:, missing:] != 0).all()
    assert not out.failed.any()
    assert gradients(objective(out), f).isfinite().all()


@pytest.mark.parametrize("padding", [math.nan, 1e30])
def test_ragged_batch_equals_separate_runs(subject, device, padding):
    f, (y, call) = subject.build(device), subject.data(4, 5, device)
    lengths, u = [5, 2, 1, 0], call["inputs"]
    dt = None if subject.dt is None else 0.05 + 0.1 * torch.rand(4, 5, dtype=y.dtype, device=device)
    real = torch.arange(5, device=device) < torch.tensor(lengths, device=device)[:, None]
    for values in (y, u, dt):
        if values is not None:
            values[~real] = padding
    out = f(y, dt=dt, inputs=u, lengths=lengths, generator=[seeded(b) for b in range(4)])
    total = 0
    for b, n in enumerate(lengths):
        times = None if dt is None else dt[b, :n]
        alone = f(y[b, :n], dt=times, inputs=u[b, :n], generator=seeded(b))
        close(out.mean[b, :n], alone.mean)
        close(out.log_likelihood[b], alone.log_likelihood)
        for mine, theirs in zip(
            (*out.state.belief, out.state.time),
            (*alone.state.belief, alone.state.time),
            strict=True,
        ):
            close(mine[b], theirs[0])
        total = total + alone.mean.sum() + alone.log_likelihood
    assert not out.failed.any()
    close(gradients(out.mean[real].sum() + out.log_likelihood.sum(), f), gradients(total, f))


def test_later_data_and_inputs_change_nothing_earlier(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 6, device)
    plain = f(y, **call, generator=seeded())
    pushed, other = call["inputs"].clone(), y.clone()
    pushed[:, 3] += 2
    other[:, 3:] += 1
    for out in (
        f(y, dt=subject.dt, inputs=pushed, generator=seeded()),
        f(other, **call, generator=seeded()),
    ):
        close(out.mean[:, :3], plain.mean[:, :3], 0)
        assert (out.mean[:, 3] - plain.mean[:, 3]).abs().max() > 1e-3


def test_forms_of_dt_agree(subject, device):
    if subject.dt is None:
        pytest.skip("discrete time")
    f, (y, call) = subject.build(device), subject.data(2, 3, device)
    expected = f(y, **call, generator=seeded())
    for dt in (torch.tensor(0.1, dtype=y.dtype), [0.1] * 3, torch.full((2, 3), 0.1, dtype=y.dtype)):
        close(f(y, dt=dt, inputs=call["inputs"], generator=seeded()).mean, expected.mean)


def test_a_step_of_no_length_does_not_move_the_belief(subject, device):
    if subject.dt is None:
        pytest.skip("discrete time")
    f, (y, call) = subject.build(device), subject.data(2, 2, device)
    y[:, 0] = 0
    start = f.initial_state(2)
    out = f(y, dt=[0.0, 0.1], inputs=call["inputs"], state=start, keep="predicted")
    close(out.predicted_mean[:, 0], f.view(start.belief).summarise(None)[0])
    assert not out.failed.any()
    assert gradients(objective(out), f).isfinite().all()


def test_the_clock_advances_in_float32(subject, device):
    if subject.dt is None:
        pytest.skip("discrete time")
    f = subject.build(device, subject.model(start_time=40_000.0)).float()
    y, call = subject.data(1, 10, device)
    out = f(y, dt=0.001, inputs=call["inputs"])
    assert out.state.time.item() == pytest.approx(40_000.01, abs=1e-9)


@pytest.mark.filterwarnings("ignore:.* failed first at step")
def test_an_impossible_row_harms_no_other(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 4, device)
    if subject.observation in ("counts", "marks"):  # An event in no time at all.
        if subject.dt is None:
            pytest.skip("these rates make no count impossible")
        call["dt"] = torch.full((2, 4), 0.1, dtype=y.dtype)
        call["dt"][0, 2], y[0, 2] = 0, 1
    elif subject.observation == "bursts":  # Outside the support.
        y[0, 2] = 0.5
    else:  # So far out that its density is 0 in floating point.
        y[0, 2] = 1e160
    out = f(y, **call, generator=[seeded(0), seeded(1)], keep="predicted")
    assert out.failed.tolist() == [[False, False, True, False], [False] * 4]
    assert out.log_likelihood[0] == -math.inf
    close(out.mean[0, 2], out.predicted_mean[0, 2], 0)
    alone = f(y[1], dt=subject.dt, inputs=call["inputs"][1], generator=seeded(1))
    close(out.mean[1], alone.mean)
    close(
        gradients(out.log_likelihood[1] + out.mean[1].sum(), f),
        gradients(alone.log_likelihood + alone.mean.sum(), f),
    )


@pytest.mark.filterwarnings("ignore:.* failed first at step")
def test_a_diverged_row_harms_no_other(subject, device):
    if subject.signal == "benes":
        pytest.skip("its terms are constants, which are checked on entry")
    f, (y, call) = subject.build(device), subject.data(2, 4, device)
    model = f.model
    name = next(
        n for n in ("offset", "f", "fn", "drift", "transition", "rates") if hasattr(model.signal, n)
    )
    setattr(
        model.signal,
        name,
        Poisoned.around(getattr(model.signal, name), model.signal.depends_on_state(name)),
    )
    call["inputs"][0, 1] = 7
    out = f(y, **call, generator=[seeded(0), seeded(1)])
    assert out.failed.tolist() == [[False, True, False, False], [False] * 4]
    assert out.mean.isfinite().all()
    alone = f(y[1], dt=subject.dt, inputs=call["inputs"][1], generator=seeded(1))
    close(out.mean[1], alone.mean)
    close(gradients(out.log_likelihood[1], f), gradients(alone.log_likelihood, f))


class Poisoned(torch.nn.Module):
    """Wraps a term so that an input of 7 makes it infinite."""

    def __init__(self, term):
        super().__init__()
        self.term = term

    @staticmethod
    def around(term, takes_state):
        return (PoisonedField if takes_state else Poisoned)(term)

    def forward(self, u):
        return self.term(u=u) / (u != 7)


class PoisonedField(Poisoned):
    def forward(self, x, u):
        value = self.term(x, u)
        if isinstance(value, torch.distributions.StudentT):
            return type(value)(value.df, value.loc / (u != 7), value.scale)
        return value / (u != 7)


def test_keep_takes_functions_of_the_belief(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 3, device)
    out = f(y, **call, keep={"first": lambda belief: belief[-1].flatten(1)})
    close(out.first[:, -1], f.view(out.state.belief)[-1].flatten(1), 0)
    with pytest.raises(AttributeError, match="keep="):
        _ = out.covariance


BAD_CALLS = {
    r"y has shape \[1, 2, 3, 2\]": lambda y, call: (y[None], call),
    r"y has 1 channels; expected 2": lambda y, call: (y[0, :, 0], {**call, "inputs": [0.0] * 3}),
    r"y has 3 channels; expected 2": lambda y, call: (torch.cat([y, y[..., :1]], -1), call),
    r"y\[0, 0, 0\] is inf": lambda y, call: (torch.full_like(y, math.inf), call),
    r"dt (is -0.1|is given)": lambda y, call: (y, {**call, "dt": -0.1}),
    r"dt(\[0, 1\] is -1| is given)": lambda y, call: (y, {**call, "dt": [0.1, -1, 0.1]}),
    r"dt (has shape \[2\]|is given)": lambda y, call: (y, {**call, "dt": [0.1, 0.1]}),
    r"lengths\[1\] is 4": lambda y, call: (y, {**call, "lengths": [3, 4]}),
    r"lengths has shape \[1\]": lambda y, call: (y, {**call, "lengths": [3]}),
    r"inputs has shape": lambda y, call: (y, {**call, "inputs": call["inputs"][:, :2]}),
    r"inputs\[0, 0, 0\] is nan": lambda y, call: (y, {**call, "inputs": call["inputs"] * math.nan}),
    r"declares `u`.*inputs=": lambda y, call: (y, {"dt": call["dt"]}),
    r"keep has 'nothing'": lambda y, call: (y, {**call, "keep": "nothing"}),
    r"state holds a str": lambda y, call: (y, {**call, "state": "x"}),
}


def test_bad_arguments_are_named(subject):
    f, (y, call) = subject.build(), subject.data(2, 3)
    for message, spoil in BAD_CALLS.items():
        data, arguments = spoil(y, call)
        with pytest.raises(ValueError, match=message):
            f(data, **arguments)
    with pytest.raises(ValueError, match=r"state\.\w+ has shape \[3"):
        f(y, **call, state=f.initial_state(3))
    if subject.dt is not None:
        with pytest.raises(ValueError, match="dt is missing"):
            f(y, inputs=call["inputs"])
    if subject.observation == "counts":
        with pytest.raises(ValueError, match=r"y\[0, 0, 0\] is -1; expected a count"):
            f(-torch.ones_like(y), **call)
        close(
            f(y.long(), **call, generator=seeded()).mean, f(y, **call, generator=seeded()).mean, 0
        )


def test_a_filter_that_cannot_serve_names_those_that_can(subject):
    stranger = tfl.KalmanFilter if subject.finite else tfl.HMMFilter
    with pytest.raises(
        ValueError, match=rf"{stranger.__name__} needs.*\b{subject.filter.__name__}"
    ):
        stranger(subject.model())


def test_singular_noise_and_a_known_start(subject, device):
    if subject.finite or subject.signal in ("benes", "heavy"):
        pytest.skip("its noise is no covariance, or has a gradient only through its density")
    model, (y, call) = subject.model(), subject.data(2, 3, device)
    name, shape = ("covs", (2, 2, 2)) if subject.signal == "regimes" else ("cov", (2, 2))
    model.initial.cov = 0.0
    setattr(model.signal, name, torch.nn.Parameter(torch.ones(shape, dtype=y.dtype)))
    out = (f := subject.build(device, model))(y, **call)
    assert not out.failed.any()
    assert gradients(objective(out), f).isfinite().all()


def test_a_unit_with_rate_0_and_a_crowded_bin(subject, device):
    if subject.observation != "counts":
        pytest.skip("no counts")
    model, (y, call) = subject.model(), subject.data(1, 2, device)
    model.observation.rate = lambda x: x[..., :1].exp() * x.new_tensor([5, 0])
    f, y[..., 1] = subject.build(device, model), 0
    outs = []
    for count in (1, 25, 26):
        y[0, 1, 0] = count
        outs.append(f(y, **call, generator=seeded()))
    assert outs[2].mean[0, 1, 0] > outs[0].mean[0, 1, 0]
    assert (outs[2].log_likelihood - outs[1].log_likelihood).abs() > 1e-6  # The 26th counts.
    assert gradients(objective(outs[2]), f).isfinite().all()


def test_inference_mode(subject, device):
    f, (y, call) = subject.build(device), subject.data(2, 2, device)
    expected = f(y, **call, generator=seeded())
    with torch.inference_mode():
        close(f(y, **call, generator=seeded()).mean, expected.mean, 1e-7)
