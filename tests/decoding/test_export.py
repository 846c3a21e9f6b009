import csv
import pickle

import numpy as np
import pytest

from tests.decoding.conftest import TEST, fitted
from tests.helpers import close
from torchfilter.decoding import Decoder
from torchfilter.recordings import Recording


def decode(name="x", unit="cm", **how):
    decoder = fitted("latent")
    decoder.state_names, decoder.state_units = (name,), (unit,)
    trials = Recording([TEST.counts[:3], TEST.counts[3:8]], None, 0.2, trials=["=a", "b,c"])
    return decoder.predict(trials, **how)


def rows(decoded, path):
    decoded.to_csv(path)
    with path.open(newline="", encoding="utf-8-sig") as stream:
        return list(csv.reader(stream))


def test_a_table_has_the_times_trials_names_and_values(tmp_path):
    header, *body = rows(out := decode(unit="µm", rates=True), tmp_path / "out.csv")
    assert header[:4] == ["time (s)", "trial", "x (µm)", "x median (µm)"]
    assert (header[6], header[-1]) == ("unit 10 (Hz)", "latent 3")
    assert [row[1] for row in body] == ["'=a"] * 3 + ["b,c"] * 5
    values = np.array([[row[0], *row[2:]] for row in body], float)
    close(values, np.c_[(*out.numpy()[:5], out.rates, out.latent)], 1e-6)


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", " =x", "\t=x"])
def test_a_name_that_starts_like_a_formula_stays_text(name, tmp_path):
    assert rows(decode(name, ""), tmp_path / "out.csv")[0][2] == f"'{name}"


def test_it_is_still_a_tuple_of_seven_and_keeps_its_attributes():
    out = decode(rates=True)
    assert len(out) == 7
    for copy in (out.numpy(), out._replace(edges=None), pickle.loads(pickle.dumps(out))):
        close(copy.rates, out.rates, 0)
        assert copy.state_names == ("x",)


def test_names_are_saved_with_a_decoder(tmp_path):
    decoder = fitted("finite")
    decoder.state_names, decoder.state_units = ("x",), ("cm",)
    decoder.save(tmp_path)
    out = Decoder.load(tmp_path).predict(TEST[:2])
    assert (out.state_names, out.state_units) == (("x",), ("cm",))


def test_pynapple_gets_each_trial_as_an_interval():
    pytest.importorskip("pynapple")
    frame = (out := decode(rates=True)).to_pynapple()
    assert (list(frame.columns), list(frame.metadata["unit"])) == (["x"], ["cm"])
    assert list(frame.time_support.metadata["trial"]) == ["=a", "b,c"]
    close(frame.restrict(frame.time_support[1]).values, out.mean[3:], 0)
    close(out.to_pynapple("rates").values, out.rates, 0)
    touching = Recording(TEST.counts[:6], None, 0.2, times=TEST.times[:6], trials=[0] * 3 + [1] * 3)
    frame = fitted("finite").predict(touching).to_pynapple("upper")
    close(frame.t, TEST.times[:6], 1e-8)
    assert len(frame.time_support) == 2
    with pytest.raises(ValueError, match=r"predict\(rates=True\)"):
        decode().to_pynapple("latent")
