import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.recordings import session as s
from torchfilter.recordings import read_recording

CHANGES = [
    str.upper,
    lambda text: text.replace("time", "Time (s)"),
    lambda text: text.replace("\n", "\n\n"),
    lambda text: text.replace("\n", "\n,,\n", 3),
    lambda text: "Rat 7, day 2\n\n" + text,
    lambda text: "# exported 2026\n" + text,
    lambda text: text.replace("\n", ",\n"),
    lambda text: text.replace(",", " , "),
    lambda text: text.rstrip(),
]
DIALECTS = [
    lambda text: text,
    lambda text: text.replace(",", "\t"),
    lambda text: text.replace(",", ";"),
    lambda text: text.replace(",", ";").replace(".", ","),
    lambda text: text.replace(",", "\t").replace(".", ","),
    lambda text: re.sub(
        r"-?\d+\.\d+", lambda m: f'"{m[0].replace(".", ",")}"', text.replace(" ,", ",")
    ),
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


def read(folder, spikes=s.SPIKE_TABLE, path=s.PATH_TABLE, encoding=None, newline=None, **options):
    for name, text in (("spikes.csv", spikes), ("path.TSV", path)):
        (folder / name).write_text(text, encoding=encoding, newline=newline)
    return read_recording(folder / "spikes.csv", behaviour=folder / "path.TSV", **options)


@given(
    st.lists(st.sampled_from(CHANGES), max_size=3, unique=True),
    st.sampled_from(DIALECTS),
    st.sampled_from(ENCODINGS),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_every_way_to_save_a_table_gives_the_same(
    tmp_path_factory, changes, dialect, encoding, newline
):
    texts = [s.SPIKE_TABLE, s.PATH_TABLE]
    for change in (*changes, dialect):
        texts = list(map(change, texts))
    assert s.is_right(read(tmp_path_factory.mktemp("tables"), *texts, encoding, newline))


def test_other_columns_orders_and_units(tmp_path):
    spikes = s.table(
        ",Cluster ID,spike_time_ms", s.SPIKE_UNITS, s.SPIKE_UNITS[::-1], 1000 * s.SPIKE_TIMES[::-1]
    )
    path = s.table("frame,Y,X,clock", s.TIMES, *s.STATE.T[::-1], s.TIMES)
    assert s.is_right(read(tmp_path, spikes, path, times="clock"))
    (tmp_path / "bins.csv").write_text(
        s.table("t,unit_3,unit_7,unit_20,x,y", s.CENTRES, *s.COUNTS.T, *s.PATH.T)
    )
    assert s.is_right(read_recording(tmp_path / "bins.csv"))


@pytest.mark.parametrize("blank", ["", "NaN", "NA", "#N/A"])
def test_an_empty_cell_is_lost_tracking(tmp_path, blank):
    found = read(
        tmp_path, path=re.sub(r"(?m)^(10[45]\.\d+),.*$", rf"\1,{blank},{blank}", s.PATH_TABLE)
    )
    assert (found.tracked == ((found.times < 103.99) | (found.times > 105.99))).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (s.PATH_TABLE[:-9].rsplit(",", 1)[0], "has 2 cells; expected 3: the file may be truncated"),
        (s.PATH_TABLE.replace(".", ","), "with decimal commas, separate the cells by semicolons"),
        (s.PATH_TABLE.split("\n", 1)[1], "no header"),
        (s.PATH_TABLE.replace("time", "when"), "no time column .* --times"),
        (s.PATH_TABLE.replace(",y", ",x"), "two columns named 'x'"),
        (s.PATH_TABLE.replace("-1.5,", "-1.5 cm,"), "line 2 has x '-1.5 cm'"),
        ("time\tx\n100\t1,234\n101\t2,345\n", "line 2 has x '1,234'.*thousands"),
        ("time;x\n100;1.234\n101;2,5\n", "one decimal mark"),
        ("time,x\n1,2\n#DIV/0!,3\n", "line 3 has time '#DIV/0!'"),
        ("time,x,y\n1,2,\n2,3,\n", "the column y is empty"),
        ("time,x\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_a_doubtful_table_gets_a_message(tmp_path, table, message):
    with pytest.raises(ValueError, match=rf"path\.TSV: .*{message}"):
        read(tmp_path, path=table)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=60)
@given(st.integers(0, 5), st.floats(0, 1, exclude_max=True), st.binary(max_size=3), st.booleans())
def test_a_damaged_table_or_phy_folder_is_read_or_refused(
    tmp_path_factory, which, place, junk, cut
):
    """Text has no checksum, so a changed digit is just other data. It must still be sound."""
    folder = tmp_path_factory.mktemp("damaged")
    (spikes := folder / "spikes.csv").write_text(s.SPIKE_TABLE)
    (path := folder / "path.csv").write_text(s.PATH_TABLE)
    victim = [spikes, path, *sorted((phy := s.write_phy(folder)).iterdir())][which]
    raw = victim.read_bytes()
    index = int(place**3 * len(raw))  # Headers are short, and matter most.
    victim.write_bytes(raw[:index] + junk + (b"" if cut else raw[index + 1 :]))
    try:
        found = read_recording(spikes if which < 2 else phy, behaviour=path)
        outcome = (found.counts >= 0).all() and found.tracked.any()
    except ValueError as error:
        outcome = str(folder) in str(error)
    assert outcome


BINS = s.table(
    "time,unit_3,unit_7,unit_20,x,y\nms,-,,n/a,cm,[cm]", 1000 * s.CENTRES, *s.COUNTS.T, *s.PATH.T
)


@given(
    st.lists(st.sampled_from([CHANGES[0], *CHANGES[2:]]), max_size=3, unique=True),
    st.sampled_from(DIALECTS),
    st.sampled_from([1, 1000]),
)
def test_a_row_of_units_under_the_header(tmp_path_factory, changes, dialect, clock):
    text, path = BINS, tmp_path_factory.mktemp("units") / "bins.csv"
    for change in (*changes, dialect):
        text = change(text)
    path.write_text(text)
    assert s.is_right(found := read_recording(path, spike_clock=clock))
    assert " ".join(found.state_names + found.state_units).lower() == "x y cm cm"


def test_a_row_of_units_may_state_none(tmp_path):
    (path := tmp_path / "bins.csv").write_text("time,unit_0,x\n-,-,-\n0.5,2,7\n1.5,0,8\n")
    assert read_recording(path).counts.tolist() == [[2], [0]]


def test_units_in_names_and_units_that_are_not_understood(tmp_path):
    found = read(tmp_path, path=s.PATH_TABLE.replace("x,y", "x (cm),y [mm]"))
    assert (found.state_names, found.state_units) == (("x", "y"), ("cm", "mm"))
    minutes = s.table("clock,x,y\nmin,cm,cm", s.TIMES / 60, *s.STATE.T).replace("clock", "t")
    assert s.is_right(read(tmp_path, path=minutes))
    assert s.is_right(
        read(tmp_path, path=s.PATH_TABLE.replace("time,x,y", "a,x,y\nsec,cm,cm"), times="a")
    )
    for unit, message in (("days", "row of units has 'days'"), ("frames", "--behaviour-clock")):
        with pytest.raises(ValueError, match=message):
            read(tmp_path, path=minutes.replace("min", unit))
