"""A marked decoder of format 2 still loads and decodes.

`write` made `format-2/marked` from simulated cells. Never write those files again.
"""

import lzma
import pickle
from pathlib import Path

import numpy as np

from torchfilter.decoding import Decoder, MarkedDecoder, Training
from torchfilter.recordings import simulate_marks, simulate_place_cells

FOLDER = Path(__file__).parent / "format-2" / "marked"


def write(folder):
    cells = simulate_place_cells(seconds=60, units=6, dt=0.25, seed=3)
    train, test = simulate_marks(cells, electrodes=2).split(0.9)
    decoder = MarkedDecoder(num_states=8).fit(train, Training(iterations=0))
    decoder.save(folder)
    kept = decoder, test, decoder.predict(test)
    (folder / "results.pickle.xz").write_bytes(lzma.compress(pickle.dumps(kept)))


def test_saved_and_pickled_ones_decode_as_they_did():
    pickled, test, expected = pickle.loads(
        lzma.decompress((FOLDER / "results.pickle.xz").read_bytes())
    )
    for decoder in (Decoder.load(FOLDER), pickled):
        np.testing.assert_allclose(decoder.predict(test).mean, expected.mean, rtol=1e-3)
