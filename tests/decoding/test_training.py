import math

import pytest
import torch

from torchfilter.decoding import ParticleDecoder, Training
from torchfilter.decoding.training import Trainer, validation_bins
from torchfilter.recordings import simulate_place_cells


def trainer(seed=0, **settings):
    recording = simulate_place_cells(seconds=20, units=8)
    decoder = ParticleDecoder(recording, 8, 16, prototypes=10).double()
    truth = (torch.tensor(recording.state) - decoder.origin) / decoder.scale
    options = Training(**{"iterations": 5, "window": 4, "validate_every": 2, **settings})
    return Trainer(
        decoder,
        decoder._loss,
        torch.tensor(recording.counts),
        truth,
        validation_bins(400, 16),
        options,
        seed,
    )


def test_an_interrupted_run_resumes_exactly(tmp_path):
    def interrupt(iteration, figures):
        if iteration == 3:
            raise KeyboardInterrupt

    path, whole, resumed, seen = tmp_path / "checkpoint.pt", trainer(), trainer(), []
    with pytest.raises(KeyboardInterrupt):
        trainer().run(interrupt, path)
    assert resumed.run(lambda i, _: seen.append(i), path) == whole.run()
    assert seen == [3, 4, 5]
    assert whole.report.best_iteration > 2
    assert all(map(torch.equal, whole.parameters, resumed.parameters))
    with pytest.raises(ValueError, match="other data, settings or seed"):
        trainer(seed=1).run(None, path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        trainer().run(None, path)


def test_a_failed_write_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    path, run = tmp_path / "checkpoint.pt", trainer(iterations=2)
    run.run(None, path)
    before = path.read_bytes()

    def fill_the_disk(contents, stream):
        stream.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        run._save(path)
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [before]


def test_a_loss_that_is_not_finite_is_skipped_and_never_saved(tmp_path):
    run = trainer(iterations=2)
    sound = run.loss_of

    def spoiled(*arguments):
        total, *rest = sound(*arguments)
        return total * (math.nan if run.iteration == 2 else 1), *rest

    run.loss_of = spoiled
    with pytest.warns(RuntimeWarning, match="iteration 2 is skipped"):
        run.run(None, tmp_path / "checkpoint.pt")
    saved = torch.load(tmp_path / "checkpoint.pt")
    moments = [x for state in saved["optimiser"]["state"].values() for x in state.values()]
    assert all(x.isfinite().all() for x in (*saved["weights"].values(), *moments))
    assert {state["step"].item() for state in saved["optimiser"]["state"].values()} == {1}


def test_it_stops_early_clips_and_keeps_the_best():
    run = trainer(iterations=50, patience=2, clip=1e-3)
    start = [p.clone() for p in run.parameters]
    run.validate = lambda: 1.0 + run.iteration
    assert run.run() == (1, 1, 0)
    assert run.iteration == 4
    assert all(map(torch.equal, start, run.parameters))
    assert torch.cat([p.grad.flatten() for p in run.parameters]).norm() == pytest.approx(
        1e-3, rel=1e-3
    )
