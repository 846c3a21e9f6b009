import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchfilter.recordings import Recording, files, read_recording

GOOD = {
    "counts": np.arange(12).reshape(6, 2) % 3,
    "state": np.linspace(0, 1, 6)[:, None],
    "dt": 0.05,
}


def save(folder, **arrays):
    np.savez_compressed(folder / "r.npz", **{k: v for k, v in arrays.items() if v is not None})
    return folder / "r.npz"


def test_other_spellings_give_the_same_recording(tmp_path):
    counts = np.asfortranarray(GOOD["counts"].astype(">f4"))
    found = read_recording(
        save(tmp_path, Counts=counts, STATE=GOOD["state"][:, 0], dt=[[0.05]], notes="rat")
    )
    assert np.array_equal(found.counts, GOOD["counts"])
    assert np.array_equal(found.state, GOOD["state"])
    assert found.dt == 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state": None}, r"no array 'state' \(it holds counts, dt\)"),
        ({"counts": GOOD["counts"].T}, "transpose"),
        ({"counts": GOOD["counts"] / 2}, r"counts\[0, 1\] is 0.5; expected a whole number"),
        ({"counts": -GOOD["counts"]}, r"counts\[0, 1\] is -1"),
        ({"counts": np.array([{}] * 6)}, "counts is not a plain array"),
        ({"state": np.array(["a"] * 6)}, "state has dtype"),
        ({"state": np.full(6, np.inf)}, r"state\[0, 0\] is inf"),
        ({"dt": 0}, "dt is 0"),
        ({"dt": np.ones(6)}, "dt is an array"),
    ],
)
def test_a_wrong_file_gets_a_message(tmp_path, change, message):
    with pytest.raises(ValueError, match=rf"r\.npz: .*{message}"):
        read_recording(save(tmp_path, **{**GOOD, **change}))


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255), st.booleans())
def test_a_damaged_file_is_read_right_or_refused(tmp_path_factory, place, byte, cut):
    path = save(tmp_path_factory.mktemp("damaged"), **GOOD)
    raw = bytearray(path.read_bytes())
    raw[index := int(place * len(raw))] = byte
    path.write_bytes(raw[:index] if cut else raw)
    try:
        found = read_recording(path)
    except ValueError as error:
        outcome = str(path) in str(error)
    else:
        outcome = np.array_equal(found.counts, GOOD["counts"]) and np.array_equal(
            found.state, GOOD["state"]
        )
    assert outcome


def test_a_file_beyond_the_size_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "SIZE_LIMIT", 100)
    with pytest.raises(ValueError, match="counts takes"):
        read_recording(save(tmp_path, **GOOD))


def test_the_split_keeps_every_bin():
    first, rest = Recording(np.zeros((18_900, 1)), np.arange(18_900), 0.05).split(0.7)
    assert (len(first), rest.state[0, 0], len(rest)) == (13_230, 13_230, 5670)
