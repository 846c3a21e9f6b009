"""Continuous features: from variables, tables, NWB's series and suite2p."""

import numpy as np
import pynwb
import pytest

from tests.recordings import session as s
from torchfilter.recordings import read_recording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(0)
F, NEUROPIL = rng.normal(size=(2, 4, len(s.CENTRES))).astype(np.float32)
ISCELL = np.array([[1, 0.9], [0, 0.6], [1, 0.4], [1, 0.8]])
PLANE = {"F": F, "Fneu": NEUROPIL, "spks": abs(F), "iscell": ISCELL}
CELLS = (F - np.float32(0.7) * NEUROPIL)[[0, 2, 3]].T


def test_features_by_their_name_or_on_request(tmp_path):
    found = read_recording(s.write_npz(tmp_path, features=F, t=s.CENTRES, pos=s.PATH))
    assert np.array_equal(found.features, F.T)
    assert np.allclose(found.state, s.PATH)
    path = s.write_mat(tmp_path, counts=s.COUNTS, dff=F, pos=s.PATH, frame_rate=20)
    found = read_recording(path, features="dFF", dt=0.1)
    assert np.allclose(found.features, F.T[: 2 * len(found)].reshape(-1, 2, 4).mean(1))
    with pytest.raises(ValueError, match=r"not a rate.*--features"):
        read_recording(path, spikes="dff")
    (path := tmp_path / "t.csv").write_text(s.table("t,roi 1,roi 2,x", s.CENTRES, *F[:3]))
    for name in ("roi", "ROI*"):
        assert np.array_equal(read_recording(path, features=name).features, F[:2].T)


def test_more_features_than_frames_are_turned_alike_with_and_without_behaviour(tmp_path):
    path = s.write_npz(tmp_path, features=F.T, pos=s.PATH[:4], dt=0.05)
    for behaviour in (True, False):
        assert np.array_equal(read_recording(path, behaviour=behaviour).features, F)


def test_frames_that_were_dropped_are_missing_and_no_gap(tmp_path):
    times = s.CENTRES + rng.uniform(-0.005, 0.005, len(s.CENTRES))
    kept = ~np.isin(np.arange(len(times)), [20, 70, 71])
    found = read_recording(s.write_npz(tmp_path, features=F.T[kept], t=times[kept]), behaviour=None)
    np.testing.assert_array_equal(found.features, np.where(kept[:, None], F.T, np.nan))
    assert (found.starts.tolist(), found.state) == ([0], None)


def test_a_suite2p_folder(tmp_path):
    plane = s.write_arrays(tmp_path / "suite2p/plane0", PLANE)
    (plane / "ops.npy").write_bytes(b"never opened")
    path = s.write_arrays(tmp_path, {"xy": s.PATH}) / "xy.npy"
    for place in (tmp_path, plane.parent, plane, plane / "F.npy"):
        found = read_recording(place, behaviour=False, frame_rate=20)
        assert np.allclose(found.features, CELLS)
        assert (found.dt, found.units) == (0.05, ("0", "2", "3"))
    np.save(path, np.sin(s.PATH))
    found = read_recording(plane, behaviour=path, features="spks", frame_rate=20)
    assert np.array_equal(found.features, abs(F)[[0, 2, 3]].T)
    assert np.array_equal(found.state, np.sin(s.PATH))
    with pytest.raises(ValueError, match="give their rate with --frame-rate"):
        read_recording(plane, behaviour=False)
    with pytest.warns(UserWarning, match=r"frames to be 0.1 s apart"):
        read_recording(plane, behaviour=False, dt=0.1)


def test_several_planes_count_once(tmp_path):
    s.write_arrays(tmp_path / "plane0", PLANE)
    s.write_arrays(tmp_path / "plane1", {"F": F[:1, :-1]})
    found = read_recording(tmp_path, behaviour=None, frame_rate=20)
    assert np.allclose(found.features, np.c_[CELLS, F[0]][:-1])
    assert found.units == ("plane0/0", "plane0/2", "plane0/3", "plane1/0")
    s.write_arrays(tmp_path / "combined", PLANE)
    assert np.allclose(read_recording(tmp_path, behaviour=None, frame_rate=20).features, CELLS)


def test_suite2p_for_matlab_has_its_own_settings(tmp_path):
    ops = {"fs": 10.0, "neucoeff": 0.5, "xoff": F[0]}
    path = s.write_mat(tmp_path, **PLANE, ops=ops)
    for rate in (None, 10):
        found = read_recording(path, behaviour=None, frame_rate=rate)
        assert np.allclose(found.features, (F - NEUROPIL / 2)[[0, 2, 3]].T)
        assert (found.dt, found.state) == (0.1, None)
    with pytest.raises(ValueError, match="--frame-rate is 30; expected one rate"):
        read_recording(path, behaviour=None, frame_rate=30)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"iscell": ISCELL[:3]}, "iscell has 3 rows, and F has 4"),
        ({"iscell": 0 * ISCELL}, "marks no region as a cell"),
        ({"Fneu": NEUROPIL[:, 1:]}, "Fneu has shape"),
        ({"F": np.array([{}])}, "F.npy holds Python objects"),
    ],
)
def test_a_wrong_suite2p_folder_gets_a_message(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        read_recording(s.write_arrays(tmp_path, PLANE | changes), behaviour=False, frame_rate=20)


def test_nwb_series_in_place_of_units(tmp_path):
    def extend(file):
        def series(name, data, **more):
            return pynwb.TimeSeries(name=name, data=data, unit="cm", timestamps=s.CENTRES, **more)

        file.add_acquisition(series("binned_spikes", s.COUNTS))
        file.add_acquisition(series("bands", F.T.reshape(-1, 2, 2), conversion=2.0, offset=1.0))
        thumb = pynwb.TimeSeries(name="thumb", data=s.STATE[:, 1], unit="mm", timestamps=s.TIMES)
        parts = [thumb, series("index", s.PATH[:, 0])]
        file.add_acquisition(pynwb.behavior.BehavioralTimeSeries(parts, name="finger"))

    path = s.write_nwb(tmp_path, extend, units=False)
    assert s.is_right(found := read_recording(path, state="finger"), None)
    assert (found.state_names, found.state_units) == (("index", "thumb"), ("cm", "mm"))
    found = read_recording(path, features="bands")
    assert np.allclose(found.features, 2 * F.T + 1, atol=1e-6)
    assert (found.state_names, found.state_units) == (("led_x", "led_y"), ("meters", "meters"))


def test_nwb_imaging(tmp_path):
    def extend(file):
        green = pynwb.ophys.OpticalChannel(name="green", description="", emission_lambda=500.0)
        plane = file.create_imaging_plane(
            name="plane", optical_channel=green, description="",
            device=file.create_device(name="scope"), excitation_lambda=920.0,
            indicator="GCaMP", location="CA1",
        )  # fmt: skip
        module = file.create_processing_module("ophys", "")
        module.add(segmentation := pynwb.ophys.ImageSegmentation())
        regions = segmentation.create_plane_segmentation("", plane, "regions")
        for k in range(4):
            regions.add_roi(pixel_mask=[(k, k, 1.0)], id=10 + k)
        regions.add_column("iscell", "", ISCELL)
        for kind, traces in ((pynwb.ophys.Fluorescence, F + 100), (pynwb.ophys.DfOverF, F)):
            module.add(container := kind())
            container.create_roi_response_series(
                name="traces", data=traces.T, unit="a.u.", rate=20.0, starting_time=s.CENTRES[0],
                rois=regions.create_roi_table_region("", region=[0, 1, 2, 3]),
            )  # fmt: skip

    path = s.write_nwb(tmp_path, extend, units=False)
    with pytest.warns(UserWarning, match="decoding from ophys/DfOverF/traces and not"):
        found = read_recording(path)
    assert np.array_equal(found.features, F[[0, 2, 3]].T)
    assert np.allclose(found.state, s.PATH)
    assert (found.dt, found.units) == (0.05, ("10", "12", "13"))
    assert read_recording(path, features="fluorescence").features.min() > 90
