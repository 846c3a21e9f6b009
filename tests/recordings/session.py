"""One small session, its right binning, and ways to write it to each kind of file."""

import datetime

import h5py
import numpy as np
from scipy import io

rng = np.random.default_rng(0)
IDS = [3, 7, 20]
TRAINS = [np.sort(rng.uniform(100, 110, size)).round(4) + 0.00005 for size in (200, 1, 60)]
SPIKE_TIMES, SPIKE_UNITS = np.concatenate(TRAINS), np.repeat(IDS, [len(t) for t in TRAINS])
TIMES = np.arange(99.5, 110.5, 1 / 32)
STATE = np.c_[3 * TIMES - 300, 500 - 2 * TIMES]
EDGES = np.arange(int(SPIKE_TIMES.min() * 20), int(SPIKE_TIMES.max() * 20) + 2) / 20
COUNTS = np.stack([np.histogram(train, EDGES)[0] for train in TRAINS], axis=1)
CENTRES = EDGES[:-1] + 0.025
PATH = np.c_[3 * CENTRES - 300, 500 - 2 * CENTRES]
RAW = {"spike_times": SPIKE_TIMES, "spike_units": SPIKE_UNITS, "times": TIMES, "state": STATE}


def is_right(recording, ids=IDS):
    np.testing.assert_array_equal(recording.counts, COUNTS)
    np.testing.assert_allclose(recording.times, CENTRES)
    np.testing.assert_allclose(recording.state, PATH, atol=1e-6)
    return recording.dt == 0.05 and recording.units == (ids and tuple(map(str, ids)))


def write_mat(folder, **variables):
    io.savemat(folder / "r.mat", variables, do_compression=True)
    return folder / "r.mat"


def write_hdf5(folder, **arrays):
    with h5py.File(folder / "r.h5", "w") as file:
        file.update(arrays)
    return folder / "r.h5"


def write_arrays(folder, arrays):
    """A .npy file for each name, which may be a path."""
    for name, array in arrays.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"{name}.npy", array)
    return folder


def cells(items, shape=-1):
    """What SciPy saves as a cell array."""
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array.reshape(shape)


def write_npz(folder, **arrays):
    np.savez_compressed(folder / "r.npz", **{k: v for k, v in arrays.items() if v is not None})
    return folder / "r.npz"


def table(header, *columns):
    rows = zip(*[column.tolist() for column in columns], strict=True)
    return "\n".join([header, *(",".join(map(repr, row)) for row in rows)]) + "\n"


SPIKE_TABLE = table("time,unit", SPIKE_TIMES, SPIKE_UNITS)
PATH_TABLE = table("time,x,y", TIMES, *STATE.T)


def write_nwb(folder, extend=lambda file: None, observed=None, units=True):
    import pynwb

    start = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)
    file = pynwb.NWBFile("a test", "r", start)
    for unit, train in zip(IDS, TRAINS, strict=True) if units else ():
        extra = {"obs_intervals": observed[unit]} if observed else {}
        file.add_unit(id=unit, spike_times=train, **extra)
    series = pynwb.behavior.SpatialSeries(
        name="led", data=(STATE - 1) * 4, reference_frame="camera", conversion=0.25, offset=1.0,
        starting_time=99.5, rate=32.0,
    )  # fmt: skip
    file.create_processing_module("behavior", "").add(pynwb.behavior.Position([series]))
    extend(file)
    with pynwb.NWBHDF5IO(folder / "r.nwb", "w") as io:
        io.write(file)
    return folder / "r.nwb"


def write_phy(folder):
    (phy := folder / "phy").mkdir(exist_ok=True)
    samples = np.r_[SPIKE_TIMES, 105].reshape(-1, 1) * 20_000
    np.save(phy / "spike_times.npy", samples.round().astype(np.uint64))
    np.save(phy / "spike_clusters.npy", np.r_[SPIKE_UNITS, 5].astype(np.int32))
    (phy / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tgood\n5\tnoise\n7\tmua\n")
    program = "dat_path = 'C:\\Users\\x.dat'\nraise SystemExit\nsample_rate = 20000.  # Hz\n"
    (phy / "params.py").write_text(program)
    return phy
