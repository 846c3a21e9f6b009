"""Latent decoders of format 2 still load and decode: saved, pickled, and as a checkpoint.

`write` made `format-2/latent` from simulated cells. Never write those files again.
"""

import lzma
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from torchfilter.decoding import Decoder, LatentDecoder, Training
from torchfilter.recordings import Recording, simulate_place_cells

FOLDER = Path(__file__).parent / "format-2" / "latent"
SETTINGS = Training(iterations=4, streams=4, window=8, validate_every=2)
NAMES = "spikes", "features"


def recording(data, name):
    if name == "spikes":
        return Recording(data["spikes"], None, 0.25, units="abcdefgh")
    names = {"state_names": ["x"], "state_units": ["cm"]}
    return Recording(data["features"], data["state"], 0.25, continuous=True, **names)


def results(decoder, values, smooth):
    out = decoder.predict(values[:30], smooth=smooth, rates=True)
    return torch.cat([*out[1:5], out.rates], dim=1).numpy()


def write(folder):
    def interrupt(method, iteration, most, figures):
        if (method, iteration) == ("latent", 3):
            raise KeyboardInterrupt

    cells = simulate_place_cells(seconds=30, units=8, dt=0.25, seed=3)
    data = {"spikes": cells.counts, "features": np.sqrt(cells.counts) - 1, "state": cells.state}
    decoders = {name: LatentDecoder(size=2).fit(recording(data, name), SETTINGS) for name in NAMES}
    for name, decoder in decoders.items():
        decoder.save(folder / name)
        data[f"{name}-results"] = [results(decoder, data[name], s) for s in (False, True)]
        decoder.step(data[name][0])
    (folder / "decoders.pickle.xz").write_bytes(lzma.compress(pickle.dumps(decoders)))
    with pytest.raises(KeyboardInterrupt):
        LatentDecoder(size=2).fit(
            recording(data, "spikes"), SETTINGS, monitor=interrupt, checkpoints=folder / "progress"
        )
    np.savez_compressed(folder / "data.npz", **data)


@pytest.fixture(scope="module")
def data():
    return dict(np.load(FOLDER / "data.npz"))


def as_recorded(found, expected):
    assert np.abs(found - expected).mean() < 0.01 * np.abs(expected).mean()


@pytest.mark.parametrize("name", NAMES)
def test_saved_and_pickled_ones_decode_as_they_did(name, data):
    saved = Decoder.load(FOLDER / name)
    pickled = pickle.loads(lzma.decompress((FOLDER / "decoders.pickle.xz").read_bytes()))[name]
    assert (saved.units, saved.state_units) in [(tuple("abcdefgh"), None), (None, ("cm",))]
    for decoder in (saved, pickled):
        for smooth, expected in enumerate(data[f"{name}-results"]):
            as_recorded(results(decoder, data[name], bool(smooth)), expected)
    second = pickled.step(data[name][1], rates=True).rates.numpy()
    as_recorded(second, data[f"{name}-results"][0, 1, -8:])


def test_a_checkpoint_is_resumed(data, tmp_path):
    shutil.copytree(FOLDER / "progress", tmp_path, dirs_exist_ok=True)
    seen = []
    decoder = LatentDecoder(size=2).fit(
        recording(data, "spikes"), SETTINGS, monitor=lambda *x: seen.append(x), checkpoints=tmp_path
    )
    assert seen[0][:2] == ("latent", 3)
    as_recorded(results(decoder, data["spikes"], False), data["spikes-results"][0])
