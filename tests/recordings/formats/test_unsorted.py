"""Spikes with marks, from each kind of file and from memory."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.recordings import session as s
from torchfilter.recordings import (
    Recording,
    bin_spikes,
    marks,
    read_recording,
    simulate_marks,
    simulate_place_cells,
)
from torchfilter.recordings.binning import widen

# Each spike's marks say when and where it was, so that a row in the wrong place shows.
MARKS = np.c_[s.SPIKE_TIMES - 100, s.SPIKE_UNITS]
EACH = [MARKS[unit == s.SPIKE_UNITS] for unit in s.IDS]
TRACKING = {"times": s.TIMES, "state": s.STATE}
FLAT = {"spike_times": s.SPIKE_TIMES, "electrodes": s.SPIKE_UNITS, "amplitudes": MARKS}
TABLE = s.table("time,tetrode,amp_10,amp_2", s.SPIKE_TIMES, s.SPIKE_UNITS, *MARKS.T[::-1])


def in_place(recording):
    bins, columns = marks.owners(recording.counts)
    assert len(bins) == len(recording.marks) > 0
    assert (
        np.abs(recording.marks[:, 0] + 100 - recording.times[bins]).max() < recording.dt / 2 + 1e-5
    )
    return np.array_equal(recording.marks[:, 1], np.array(s.IDS)[columns])


def beside_a_path(folder, text, **options):
    (folder / "spikes.csv").write_text(text)
    (folder / "path.csv").write_text(s.PATH_TABLE)
    return read_recording(folder / "spikes.csv", behaviour=folder / "path.csv", **options)


def feature_extractions(file):
    import pynwb

    group = file.create_electrode_group("g", "", "", file.create_device("d"))
    file.add_electrode(group=group, location="CA1")
    module = file.create_processing_module("ecephys", "")
    for unit, train, table in zip(s.IDS, s.TRAINS, EACH, strict=True):
        wires = file.create_electrode_table_region([0], "")
        module.add(
            pynwb.ecephys.FeatureExtraction(
                electrodes=wires,
                description=["a", "b"],
                times=train,
                features=table[:, None],
                name=f"tt{unit}",
            )
        )


def units_with_features(file):
    file.units.add_column("peaks", "", data=MARKS, index=np.cumsum([*map(len, EACH)]).tolist())


READERS = {
    "npz": lambda at: read_recording(s.write_npz(at, **FLAT, **TRACKING)),
    "turned": lambda at: read_recording(
        s.write_hdf5(at, **FLAT | {"amplitudes": MARKS.T}, **TRACKING)
    ),
    "named": lambda at: read_recording(
        s.write_npz(
            at, **s.RAW | {"spike_units": s.SPIKE_UNITS * 0}, probe=s.SPIKE_UNITS, pcs=MARKS
        ),
        marks="pcs",
        electrodes="probe",
    ),
    "cells": lambda at: read_recording(
        s.write_mat(
            at, spike_times=s.cells(s.TRAINS), marks=s.cells(EACH), tetrodes=s.IDS, **TRACKING
        )
    ),
    "csv": lambda at: beside_a_path(at, TABLE),
    "csv with units": lambda at: beside_a_path(
        at,
        TABLE.replace("tetrode,amp_10,amp_2", "unit,wire 2 (uV),wire 1 (uV)"),
        marks="wire",
        electrodes="unit",
    ),
    "nwb column": lambda at: read_recording(s.write_nwb(at, units_with_features), marks="peaks"),
    "arrays": lambda _: bin_spikes(s.SPIKE_TIMES, s.SPIKE_UNITS, marks=MARKS, **TRACKING),
    "dicts": lambda _: bin_spikes(
        dict(zip(s.IDS, s.TRAINS, strict=True)),
        marks=dict(zip(s.IDS, EACH, strict=True)),
        **TRACKING,
    ),
}


@pytest.mark.parametrize("name", READERS)
def test_each_spike_keeps_its_marks(name, tmp_path):
    recording = READERS[name](tmp_path)
    assert s.is_right(recording)
    assert in_place(recording)
    assert recording.describe().startswith("3 electrodes, 261 spikes with 2 marks each")


def test_nwb_s_feature_extractions_are_electrodes(tmp_path):
    recording = read_recording(s.write_nwb(tmp_path, feature_extractions, units=False))
    assert s.is_right(recording, [f"ecephys/tt{unit}" for unit in s.IDS])
    assert in_place(recording)
    both = s.write_nwb(tmp_path, feature_extractions)
    assert read_recording(both).marks is None
    assert read_recording(both, marks="tt2").units == ("ecephys/tt20",)


def test_sorted_units_stay_sorted_whatever_comes_with_them(tmp_path):
    assert read_recording(s.write_npz(tmp_path, **s.RAW | FLAT)).marks is None
    cells = {"spike_times": s.cells(s.TRAINS), "amplitudes": s.cells(EACH), "tetrode": [1, 1, 2]}
    assert read_recording(s.write_mat(tmp_path, **cells, **TRACKING)).marks is None


def test_spikes_without_electrodes_are_said_to_share_one(tmp_path):
    with pytest.warns(UserWarning, match="one electrode's; name their electrodes with"):
        found = beside_a_path(tmp_path, TABLE.replace("tetrode", "probe"), marks="amp")
    assert np.array_equal(found.counts[:, 0], s.COUNTS.sum(1))


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_marks_follow_trials_missing_counts_masks_and_wider_bins(seed, factor):
    rng = np.random.default_rng(seed)
    order, starts = rng.permutation(len(MARKS)), np.sort(rng.uniform(100, 107, 3))
    times = np.where((rng.random(len(MARKS)) < 0.1) & (s.SPIKE_UNITS != 7), np.nan, s.SPIKE_TIMES)
    trials = np.c_[starts, starts + 3]
    whole = bin_spikes(times[order], s.SPIKE_UNITS[order], marks=MARKS[order], trials=trials)
    lost = rng.random(whole.counts.shape) < 0.05
    kept = whole.marks[~lost[marks.owners(whole.counts)]]
    holed = dataclasses.replace(whole, counts=np.where(lost, np.nan, whole.counts), marks=kept)
    parts = (
        whole,
        *holed.split(0.4),
        widen(holed, 0.05 * factor),
        holed[rng.random(len(whole)) < 0.5],
    )
    assert all(in_place(pickle.loads(pickle.dumps(part))[1:]) for part in parts)


def test_electrodes_with_fewer_marks_are_filled_and_silent_ones_are_kept():
    found = bin_spikes([[0.01, 0.12], [], [0.02]], marks=[[[1, 2], [3, 4]], [], [5]])
    np.testing.assert_array_equal(found.marks, [[1, 2], [5, np.nan], [3, 4]])
    assert found.counts.shape == (3, 3)


def test_simulated_amplitudes_belong_to_the_units_that_fired():
    cells = simulate_place_cells(60, units=6)
    marked = simulate_marks(cells, electrodes=3, noise=0)
    shapes = np.round(marked.marks[:, 0] / marked.marks[:, 1], 3)
    bins = marks.owners(marked.counts)[0]
    trains = [np.bincount(bins[shapes == k], minlength=len(cells)) for k in np.unique(shapes)]
    assert sorted(map(tuple, trains)) == sorted(map(tuple, cells.counts.T))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (r"marks has shape \[260, 2\]", lambda _: bin_spikes(s.SPIKE_TIMES, marks=MARKS[1:])),
        ("and 3 electrodes", lambda _: bin_spikes(s.SPIKE_TIMES, s.IDS, marks=MARKS)),
        ("3 electrodes and marks for 2", lambda _: bin_spikes(s.TRAINS, marks=EACH[1:])),
        ("as a dict with the same keys", lambda _: bin_spikes({1: [0.1]}, marks=[[1.0]])),
        (r"marks\[0, 0\] is inf", lambda _: Recording([[1]], None, 1, marks=[[np.inf]])),
        ("counted spikes has 2 entries", lambda _: Recording([[2]], None, 1, marks=[[1.0]])),
        (
            "name them with --marks",
            lambda at: read_recording(s.write_npz(at, **s.RAW), electrodes="a"),
        ),
        (
            "--marks is 'pc'; expected",
            lambda at: read_recording(s.write_npz(at, **FLAT), marks="pc"),
        ),
        ("gives no marks", lambda at: read_recording(s.write_phy(at), behaviour=False, marks="a")),
        ("give their stem", lambda at: beside_a_path(at, TABLE, marks="pc")),
        ("line 2 has amp_10 'inf'", lambda at: beside_a_path(at, TABLE.replace(",3.0,", ",inf,"))),
    ],
)
def test_mistakes_are_named(message, call, tmp_path):
    with pytest.raises(ValueError, match=message):
        call(tmp_path)
