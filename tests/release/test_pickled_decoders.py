"""Decoders that the first release pickled still load, decode, save and fit.

That release wrote `format-1/pickled_decoders` with `write`, from simulated cells. Never write
those files again.
"""

import copy
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import close
from torchfilter import decoding
from torchfilter.recordings import Recording, simulate_place_cells

FOLDER = Path(__file__).parent / "format-1" / "pickled_decoders"
KINDS = {
    "finite": decoding.FiniteStateDecoder,
    "kalman": decoding.KalmanDecoder,
    "particle": decoding.ParticleDecoder,
    "auto": decoding.AutoDecoder,
}
# So many bins had gone through `step` when the decoders named "...-online" were pickled.
SEEN = 5


def write(folder):
    train, test = simulate_place_cells(seconds=60, units=8, dt=0.25, seed=3).split(0.9)
    options = {"finite": {"num_states": 8}, "particle": {"num_particles": 64, "num_prototypes": 8}}
    brief, auto = decoding.Training(iterations=2, streams=4, window=8), decoding.AutoDecoder()
    members = {k: KINDS[k](**options.get(k, {})).fit(train, brief) for k in [*KINDS][:3]}
    encoder = members["kalman"].encoder
    for layer in (encoder.mix, encoder.first, encoder.second, encoder.last):  # So they compress.
        layer.weight.data[:, 4:], layer.weight.data[..., 4:], layer.bias.data[..., 4:] = 0, 0, 0
    # A blend of all three, which a fit seldom keeps.
    auto._adopt(train.dt, train.units, 8, members["finite"].active, members["finite"].space)
    causal = [["finite", False, 0.5], ["kalman", False, 0.3], ["particle", False, 0.2]]
    entries = {k: {"options": m.options, "sizes": m._sizes} for k, m in members.items()}
    auto._make(members=entries, blends=[causal, [[k, True, share] for k, _, share in causal]])
    auto.members.update(members)
    auto.rates.copy_(members["finite"].rates)
    decoders, expected = {**members, "auto": auto}, {}
    for name, decoder in [*decoders.items()]:
        for manner, smooth in (("causal", False), ("smoothed", True)):
            expected[f"{name}-{manner}"] = fields(decoder.predict(test, smooth=smooth))
        decoders[f"{name}-online"] = online = copy.deepcopy(decoder)
        for counts in test.counts[:SEEN]:
            online.step(counts)
    decoders["particle-compiled"] = copy.deepcopy(members["particle"]).compile(backend="eager")
    folder.mkdir()
    (folder / "decoders.pickle.xz").write_bytes(lzma.compress(pickle.dumps(decoders)))
    data = {"train": train.counts, "state": train.state, "test": test.counts}
    np.savez_compressed(folder / "data.npz", **data, **expected)


def fields(decoded):
    return torch.stack([decoded.mean, decoded.median, decoded.lower, decoded.upper])


def load(name):
    return pickle.loads(lzma.decompress((FOLDER / "decoders.pickle.xz").read_bytes()))[name]


@pytest.fixture(scope="module")
def data():
    return dict(np.load(FOLDER / "data.npz"))


def as_recorded(found, expected, data, method):
    # Another processor's rounding may resample other particles.
    share = 0.01 if method in ("particle", "auto") else 1e-4
    assert np.abs(found.numpy() - expected).mean() < share * data["state"].std()


@pytest.mark.parametrize("method", KINDS)
def test_it_decodes_as_it_did_and_can_be_saved(method, data, tmp_path):
    decoder = load(method)
    assert type(decoder) is KINDS[method]
    decoder.save(tmp_path)
    for manner, smooth in (("causal", False), ("smoothed", True)):
        found = fields(decoder.predict(data["test"], smooth=smooth))
        as_recorded(found, data[f"{method}-{manner}"], data, method)
        saved = decoding.Decoder.load(tmp_path).predict(data["test"], smooth=smooth)
        close(fields(saved), found, 0)


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize(("ending", "seen"), [("", 0), ("-online", SEEN)])
def test_its_steps_go_on_from_where_they_were(method, ending, seen, data):
    decoder = load(method + ending)
    steps = [decoder.step(counts) for counts in data["test"][seen : seen + 4]]
    assert steps[0].times == (seen + 0.5) * decoder.dt
    found = torch.stack([fields(step) for step in steps], dim=1)
    as_recorded(found, data[f"{method}-causal"][:, seen : seen + 4], data, method)


@pytest.mark.filterwarnings("error:.*runs eagerly")
def test_a_compiled_one_is_still_compiled(data):
    decoder = load("particle-compiled")
    found = fields(decoder.predict(data["test"]))
    as_recorded(found, data["particle-causal"], data, "particle")
    assert decoder.compiled


@pytest.mark.parametrize("method", KINDS)
def test_it_is_fitted_again_like_a_new_one(method, data):
    old, recording = load(f"{method}-online"), Recording(data["train"], data["state"], 0.25)
    found, expected = (
        fields(decoder.fit(recording, decoding.Training(iterations=0)).step(data["test"][0]))
        for decoder in (old, KINDS[method](**old.options))
    )
    close(found, expected, 0)
