"""DeepLabCut's tables, as text and as pandas saves them, and NWB's pose extension."""

import pickle

import h5py
import numpy as np
import pynwb
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.recordings import session as s
from tests.recordings.formats.test_tables import CHANGES, DIALECTS, ENCODINGS
from torchfilter.recordings import read_recording

FRAMES = np.arange(len(s.PATH)) + round(s.EDGES[0] * 20)
LIKELIHOOD = np.where(np.arange(len(FRAMES)) // 10 == 8, 0.3, 0.95)
SEEN = np.where(LIKELIHOOD[:, None] > 0.6, s.PATH, np.nan)
POINT = np.c_[s.PATH, LIKELIHOOD]
ONE = [("net", part, axis) for part in ("tail", "snout") for axis in ("x", "y", "likelihood")]
TWO = [("net", animal, *column[1:]) for animal in ("m1", "m2") for column in ONE]


def values(columns):
    """The last point is the path, and the others lie beside it."""
    return np.hstack([*[POINT + np.array([9, 9, 0])] * (len(columns) // 3 - 1), POINT])


def as_text(columns):
    levels = ["scorer", *["individuals"] * (len(columns[0]) - 3), "bodyparts", "coords"]
    header = "\n".join(",".join(row) for row in zip(levels, *columns, strict=True))
    return s.table(header, FRAMES, *values(columns).T)


def write_csv(folder, columns):
    (folder / "pose.csv").write_text(as_text(columns))
    return folder / "pose.csv"


def write_table(folder, columns, labels=None):
    rows = np.zeros(len(FRAMES), [("index", "i8"), ("values_block_0", "f8", len(columns))])
    rows["index"], rows["values_block_0"] = FRAMES, values(columns)
    with h5py.File(folder / "pose.h5", "w") as file:
        file["df_with_missing/table"] = rows
        file["df_with_missing"].attrs["pandas_type"] = np.bytes_("frame_table")
        stream = np.bytes_(pickle.dumps(labels or columns, 0))
        file["df_with_missing/table"].attrs["values_block_0_kind"] = stream
    return folder / "pose.h5"


def write_fixed(folder, columns):
    with h5py.File(folder / "pose.h5", "w") as file:
        frame = file.create_group("tracks")
        frame.attrs.update(pandas_type="frame", nblocks=1, block0_items_nlevels=len(columns[0]))
        frame.update(axis1=FRAMES, block0_values=values(columns))
        for k, level in enumerate(zip(*columns, strict=True)):
            words, codes = np.unique(np.array(level, "S"), return_inverse=True)
            frame.update({f"block0_items_level{k}": words, f"block0_items_label{k}": codes})
    return folder / "pose.h5"


def read(pose, **options):
    spikes = s.write_npz(pose.parent, spike_times=s.SPIKE_TIMES, spike_units=s.SPIKE_UNITS)
    return read_recording(spikes, behaviour=pose, **{"behaviour_clock": 20, **options})


@pytest.mark.parametrize("write", [write_csv, write_table, write_fixed])
def test_one_animal_or_several(tmp_path, write):
    found = read(path := write(tmp_path, ONE), state="snout")
    np.testing.assert_allclose(found.state, SEEN)
    assert (found.state_names, found.state_units) == (("snout_x", "snout_y"), ("px", "px"))
    assert s.is_right(
        read(path, state="snout", min_likelihood=0.2, behaviour_clock=1, frame_rate=20)
    )
    assert read(path, state=["snout_y", "tail"]).state_names == ("snout_y", "tail_x", "tail_y")
    with pytest.raises(ValueError, match=r"several kinds of behaviour \(tail, snout\)"):
        read(path)
    np.testing.assert_allclose(read(path := write(tmp_path, TWO), state="m2/snout").state, SEEN)
    assert read(path, state="m1").state_names[::3] == ("m1_tail_x", "m1_snout_y")
    with pytest.raises(ValueError, match="expected one of m1/snout, m2/snout"):
        read(path, state="snout")


@given(
    st.lists(st.sampled_from(CHANGES), max_size=3, unique=True),
    st.sampled_from(DIALECTS),
    st.sampled_from(ENCODINGS),
    st.sampled_from([ONE, TWO[6:]]),
)
def test_every_way_to_save_a_pose_table_gives_the_same(
    tmp_path_factory, changes, dialect, encoding, columns
):
    text, path = as_text(columns), tmp_path_factory.mktemp("pose") / "pose.csv"
    for change in (*changes, dialect):
        text = change(text)
    path.write_text(text, encoding=encoding)
    np.testing.assert_allclose(read(path, state="snout").state, SEEN)


def test_columns_may_be_moved_or_added(tmp_path):
    rows = (line.split(",")[::-1] for line in as_text(ONE).splitlines())
    (tmp_path / "pose.csv").write_text("\n".join(",".join([*row, "note"]) for row in rows))
    np.testing.assert_allclose(read(tmp_path / "pose.csv", state="snout").state, SEEN)


def test_frames_need_a_rate_unless_there_is_one_for_each_bin(tmp_path):
    pose = write_csv(tmp_path, ONE)
    with pytest.raises(ValueError, match="no time stamps; give its frames a second"):
        read(pose, state="snout", behaviour_clock=1)
    with pytest.raises(ValueError, match=r"snout is never found with a likelihood of 0.99"):
        read(pose, state="snout", min_likelihood=0.99)
    with pytest.raises(ValueError, match="has no spikes; name it with --behaviour"):
        read_recording(pose)
    options = {"behaviour": pose, "state": "snout", "frame_rate": 20}
    found = read_recording(s.write_npz(tmp_path, features=s.COUNTS), **options)
    np.testing.assert_array_equal(found.state, SEEN)
    with pytest.raises(ValueError, match="--behaviour-clock"):
        read_recording(s.write_npz(tmp_path, features=s.COUNTS[::2]), **options)


def test_no_pickle_in_a_pandas_file_is_run(tmp_path):
    class Writer:
        def __reduce__(self):
            return open, (str(tmp_path / "written"), "w")

    with pytest.raises(ValueError, match="names of its columns are not plain text"):
        read(write_table(tmp_path, ONE, [Writer()]), state="snout")
    assert not (tmp_path / "written").exists()


def test_the_confidence_of_an_nwb_pose_series(tmp_path):
    """The file is edited to carry the extension's schema, so that this process never loads it."""

    def extend(file):
        file.processing["behavior"]["Position"].create_spatial_series(
            name="snout", data=s.PATH, timestamps=s.CENTRES, reference_frame="camera", unit="pixels"
        )

    spec = (
        '{"groups": [{"neurodata_type_def": "PoseEstimationSeries", "doc": "",'
        ' "neurodata_type_inc": "SpatialSeries", "datasets": [{"name": "confidence", "doc": "",'
        ' "dtype": "float32", "shape": [null]}]}]}'
    )
    namespace = (
        '{"namespaces": [{"name": "ndx-pose", "version": "0.2.0", "doc": "", "schema":'
        ' [{"namespace": "core"}, {"source": "pose"}]}]}'
    )
    with h5py.File(path := s.write_nwb(tmp_path, extend), "r+") as file:
        file.create_group("specifications/ndx-pose/0.2.0").update(pose=spec, namespace=namespace)
        snout = file["processing/behavior/Position/snout"]
        snout.attrs.update(namespace="ndx-pose", neurodata_type="PoseEstimationSeries")
        snout["confidence"] = LIKELIHOOD
    assert "ndx-pose" not in pynwb.available_namespaces()
    found = read_recording(path, state="snout")
    np.testing.assert_allclose(found.state, SEEN[np.isin(s.CENTRES.round(3), found.times.round(3))])
    assert found.state_units == ("pixels", "pixels")
