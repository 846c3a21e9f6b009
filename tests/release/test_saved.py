"""The second promise: what a release saved opens whole.

The files in each `format-*` were written by `write`, from simulated cells. Never write them again:
a new format gets a folder of its own, and `Decoder.load` a migration from the old ones.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfilter as tfl
from tests.contract.subjects import SUBJECTS
from tests.decoding.conftest import TEST, TRAIN, fitted
from tests.helpers import close, seeded
from torchfilter.decoding import Decoder, FiniteStateDecoder, Training
from torchfilter.recordings import Recording

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))
SETTINGS = Training(iterations=4, streams=4, window=8, validate_every=2)


def modules():
    """One of everything that has a `state_dict`, by name."""
    ones = torch.ones(2, 1)
    tunings = (
        tfl.GaussianTuning(ones, 1, 2, 3),
        tfl.VonMisesTuning([0.0], 1, 2),
        tfl.RateMap(ones, 1, ones),
    )
    others = *tunings, tfl.Localisation.ring(4, 1)
    return {str(s): s.build() for s in SUBJECTS} | {type(m).__name__: m for m in others}


def write(folder):
    def interrupt(method, iteration, most, figures):
        if iteration == 3:
            raise KeyboardInterrupt

    decoder = fitted("auto")
    for weights in decoder.members["kalman"].encoder.parameters():
        weights.data = (weights.data * 16).round() / 16  # So that they compress.
    decoder.save(folder / "decoder")
    causal, smoothed = (torch.stack(decoder.predict(TEST, smooth=s)[1:5]) for s in (False, True))
    with pytest.raises(KeyboardInterrupt):
        FiniteStateDecoder().fit(
            TRAIN, SETTINGS, monitor=interrupt, checkpoints=folder / "checkpoints"
        )
    resumed = FiniteStateDecoder().fit(TRAIN, SETTINGS).predict(TEST).mean
    data = {"train": TRAIN.counts, "state": TRAIN.state, "test": TEST.counts}
    np.savez_compressed(
        folder / "data.npz", **data, causal=causal, smoothed=smoothed, resumed=resumed
    )
    shapes = {
        name: {k: list(x.shape) for k, x in m.state_dict().items()} for name, m in modules().items()
    }
    lines = ",\n".join(
        f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in shapes.items()
    )
    (folder / "state_dicts.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


def test_the_first_format_is_among_them():
    assert FOLDERS[0].name == "format-1"


def test_a_saved_decoder_decodes_as_it_did(folder):
    decoder, data = Decoder.load(folder / "decoder"), np.load(folder / "data.npz")
    assert decoder.shares == {"finite": 0.5, "kalman": 0.3, "particle": 0.2}
    assert (decoder.dt, decoder.units[0]) == (0.2, "10")
    for name, smooth in (("causal", False), ("smoothed", True)):
        found = torch.stack(decoder.predict(data["test"], smooth=smooth)[1:5]).numpy()
        # Another processor's rounding may resample other particles.
        assert np.abs(found - data[name]).mean() < 0.01 * data["state"].std()


def test_a_checkpoint_is_resumed(folder, tmp_path):
    data, seen = np.load(folder / "data.npz"), []
    shutil.copytree(folder / "checkpoints", tmp_path, dirs_exist_ok=True)
    recording = Recording(data["train"], data["state"], 0.2)
    decoder = FiniteStateDecoder().fit(
        recording, SETTINGS, monitor=lambda *call: seen.append(call[1]), checkpoints=tmp_path
    )
    assert seen[:2] == [3, 4]
    gaps = decoder.predict(data["test"]).mean.numpy() - data["resumed"]
    assert np.abs(gaps).mean() < 0.01 * data["state"].std()


def test_state_dicts_load_strictly(folder):
    built = modules()
    for name, shapes in json.loads((folder / "state_dicts.json").read_text("utf-8")).items():
        saved = {
            key: torch.rand(shape, generator=seeded()).round() for key, shape in shapes.items()
        }
        built[name].load_state_dict(saved, strict=True)
        for key, value in saved.items():
            close(built[name].state_dict()[key], value, 0)
