"""Hit lists, from files and from arrays."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from vmijax import _sources
from vmijax._errors import InputError
from vmijax._io import dialect, tables
from vmijax._io.read import read
from vmijax._sources import Hits

RNG = np.random.default_rng(0)
XY = RNG.normal(0, 50, (300, 2)).round(4)
TOF = RNG.uniform(0, 10, 300).round(4)
DELAY = RNG.choice([-1.5, 0.0, 2.0, 10.0], 300)
COLUMNS = {"tof": TOF, "y": XY[:, 1], "x": XY[:, 0], "delay": DELAY}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(tables, "CHUNK", 64)
    monkeypatch.setattr(_sources, "CHUNK", 64)
    monkeypatch.setattr(dialect, "_BLOCK", 2000)


def positions(hits):
    return np.concatenate([np.empty((0, 2)), *hits.chunks()])


def write_text(path, columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")


def write_hdf5(path, columns):
    with h5py.File(path, "w") as file:
        file.create_group("centroided").update(columns)
        file["centroided/settings"] = np.arange(3)


def records(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


WRITERS = {
    "a.csv": write_text,
    "a.csv.gz": write_text,
    "group.h5": write_hdf5,
    "records.h5": lambda path, columns: write_hdf5(path, {"events": records(columns)}),
    "a.npy": lambda path, columns: np.save(path, records(columns)),
    "a.npz": lambda path, columns: np.savez(path, **columns),
    "a.mat": scipy.io.savemat,
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def write(**changes):
        WRITERS[request.param](tmp_path / request.param, COLUMNS | changes)
        return tmp_path / request.param

    return write


def test_named_columns_gate_and_scale(write):
    path = write()
    hits = pickle.loads(pickle.dumps(read(path)))
    assert_array_equal(positions(hits), XY, strict=True)
    assert len(list(hits.chunks())) > 3
    assert_array_equal(positions(read(path, columns=("y", "x"))), XY[:, ::-1])
    assert_array_equal(positions(read(path, gate=(2, 5), scale=4)), 4 * XY[abs(TOF - 3.5) <= 1.5])
    assert_array_equal(positions(read(path, gate=("delay", 0, 0))), XY[DELAY == 0])
    assert not read(path, delay_column="none").has_delays


def test_unsorted_delays(write):
    delays, frames = read(write(), gate=("delay", -5, 5)).by_delay()
    assert delays.tolist() == [-1.5, 0, 2, 10]
    for delay, frame in zip(delays, frames, strict=True):
        expected = XY[(delay == DELAY) & (delay < 5)]
        assert_array_equal(positions(frame), expected)
        parcel = pickle.dumps(frame)
        assert len(parcel) < XY.nbytes / 2
        assert_array_equal(positions(pickle.loads(parcel)), expected)


def test_a_scan_reads_its_file_once_in_each_process(tmp_path):
    write_text(tmp_path / "a.csv", COLUMNS)
    _, frames = read(tmp_path / "a.csv").by_delay()
    parcels = [pickle.dumps(frame) for frame in frames]
    positions(pickle.loads(parcels[0]))
    (tmp_path / "a.csv").unlink()
    assert sum(len(positions(frame)) for frame in frames) == 300
    assert sum(len(positions(pickle.loads(parcel))) for parcel in parcels) == 300


def test_continuous_delays_are_refused(write):
    with pytest.raises(InputError, match=r"continuous.*Round them"):
        read(write(), delay_column="tof").by_delay()


def test_a_gap_is_named(write):
    for column, value in (("y", np.inf), ("delay", np.nan)):
        path = write(**{column: np.where(np.arange(300) == 200, value, COLUMNS[column])})
        with pytest.raises(InputError, match="line 202" if "csv" in path.name else "row 200"):
            positions(read(path))


@pytest.mark.parametrize("cell", ["#DIV/0!", "####", "(4.5)", "4.5-", "4\N{FULLWIDTH FULL STOP}5"])
@pytest.mark.parametrize("line", [1, 21])
def test_a_spoilt_first_or_last_hit_is_no_title_or_note(tmp_path, cell, line):
    rows = [f"{x},{y}" for x, y in XY[:20]]
    rows.insert(line - 1, f"{cell},7.25")
    (tmp_path / "hits.csv").write_text("\n".join(rows), encoding="utf-8")
    with pytest.raises(InputError, match=f"line {line}: .* is not a number"):
        positions(read(tmp_path / "hits.csv"))


def test_hits_without_a_position_are_counted_and_left_out(write):
    lost = np.isin(np.arange(300), [100, 101, 290])
    path = write(y=np.where(lost, np.nan, XY[:, 1]), delay=np.where(lost, np.nan, DELAY))
    place = "line 102" if "csv" in path.name else "row 100"
    with pytest.warns(UserWarning, match=f"3 of the hits, the first at {place}, have no position"):
        assert_array_equal(positions(read(path)), XY[~lost])
    with pytest.warns(UserWarning, match="no position"):
        _, frames = read(path).by_delay()
    assert_array_equal(positions(frames[1]), XY[~lost & (DELAY == 0)])


def test_masked_and_lost_hits_in_arrays():
    x, delay = np.ma.array(XY[:, 0], mask=TOF > 8), np.ma.array(DELAY, mask=TOF < 1)
    assert_array_equal(positions(Hits(x, XY[:, 1], delay)), XY[(TOF >= 1) & (TOF <= 8)])
    with pytest.warns(UserWarning, match="1 of the hits, the first at row 2"):
        hits = Hits(np.ma.masked_equal([9, 1, np.nan], 9), [np.inf, 2, 3])
    assert positions(hits).tolist() == [[1, 2]]


@pytest.mark.parametrize("position", [("pos.x", "pos.y"), ("u", "v")])
@pytest.mark.parametrize("numbers", ["", "," + ",".join(map(str, range(19))) + "\n"])
def test_a_wide_table_of_named_quantities_is_no_image(tmp_path, position, numbers):
    path, names = tmp_path / "a.csv", ["event", *position, *(f"p{i}" for i in range(17))]
    table = np.column_stack([np.arange(300), XY, np.tile(TOF, (17, 1)).T])
    np.savetxt(path, table, "%.9g", ",", header=f"{','.join(names)}\n{numbers}", comments="")
    assert_array_equal(positions(read(path, columns=position)), XY)
    if numbers or position[0] == "u":
        with pytest.raises(InputError, match=r"hits=True \(--hits\)"):
            read(path)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{x} {y}"),
        ("Run 12 hits\n", "{x}\t{y}\t"),
        ("0,1\n", "{x},{y}"),
        (",0,1\n", "{i},{x},{y}"),
        (",x,y\n", "{i},{x},{y}"),
        ("y x\n", "{i} {y} {x}"),
        ("# columns: y x tof\n", "{y},{x},3"),
        ('"Y (px)";"X (px)"\n', "{y};{x}"),
        ("row,col\n", "{y},{x}"),
        ("Timepix\nid,pos_x,pos_y,kind\n-,px,px,-\n", "e{i},{x},{y},ion"),
        ("when,x,y,note\n", "2024-01-02 10:00:00,{x},{y},"),
    ],
)
def test_text_layouts(tmp_path, header, row):
    body = "\n".join(row.format(i=i, x=x, y=y) for i, (x, y) in enumerate(XY))
    (tmp_path / "a.txt").write_text(header + body)
    assert_array_equal(positions(read(tmp_path / "a.txt")), XY)


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, np.transpose])
def test_plain_arrays(tmp_path, layout):
    path = tmp_path / "a.npy"
    np.save(path, layout(XY))
    assert_array_equal(positions(read(path)), XY)
    for extra in ([TOF], [TOF, DELAY]):
        np.save(path, layout(np.column_stack([XY, *extra])))
        with pytest.raises(InputError, match=r"hits=True \(--hits\)"):
            read(path)
        assert_array_equal(positions(read(path, hits=True)), XY)
        assert_array_equal(positions(read(path, gate=(2, 0, 5))), XY[TOF <= 5])


def test_raw_pairs_and_triples(tmp_path):
    path = tmp_path / "a.bin"
    XY.astype(">f4").tofile(path)
    assert_array_equal(positions(read(path, hits=True, dtype=">f4")), XY.astype("f4"))
    np.column_stack([TOF, XY]).tofile(path)
    assert_array_equal(positions(read(path, dtype="f8", shape=(300, 3), columns=(1, 2))), XY)


@pytest.mark.parametrize(
    "first",
    [np.arange(300), np.arange(300) // 7, np.arange(300) // 3 % 60, np.full(300, 7), TOF, DELAY],
    ids=["event", "shot", "wrapping shot", "run", "tof", "delay"],
)
def test_another_column_is_not_taken_for_x(tmp_path, first):
    np.savetxt(tmp_path / "a.txt", np.column_stack([first, XY]))
    with pytest.raises(InputError, match="Say which columns are x and y"):
        read(tmp_path / "a.txt", hits=True)
    assert_array_equal(positions(read(tmp_path / "a.txt", columns=(1, 2))), XY)


def test_vectors_of_different_lengths(tmp_path):
    np.savez(tmp_path / "a.npz", x=TOF, y=TOF[1:])
    with pytest.raises(InputError, match="x has 300 values and y 299"):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ("x", "z")}, "no column 'z'.*tof, y, x, delay"),
        ({"columns": (0, 4)}, "no column 4"),
        ({"columns": (1, "y")}, "two different columns"),
        ({"gate": (5, 2)}, "low <= high"),
        ({"gate": 5}, "no gate"),
        ({"scale": 0}, "not 0"),
        ({"delay_column": "x"}, "both a coordinate and the delay"),
    ],
)
def test_bad_options(tmp_path, options, message):
    write_text(tmp_path / "a.csv", COLUMNS)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.csv", **options)


def test_hits_from_arrays():
    assert_array_equal(positions(Hits(*XY.T)), XY)
    delays, frames = Hits(*XY.T, delay=DELAY).by_delay()
    assert delays.tolist() == [-1.5, 0, 2, 10]
    for delay, frame in zip(delays, frames, strict=True):
        assert_array_equal(positions(frame), XY[delay == DELAY])
    for action, message in [
        (lambda: Hits([1, 2], [1]), "one length"),
        (lambda: Hits([1j], [1]), "real numbers"),
        (lambda: Hits([1, 2], [1, np.inf]), "row 1"),
        (Hits(*XY.T).by_delay, "no delay column"),
        (Hits(*XY.T, delay=TOF).by_delay, "continuous"),
    ]:
        with pytest.raises(InputError, match=message):
            action()


def test_columns_of_unknown_names_are_taken_in_order_with_a_warning(tmp_path):
    (path := tmp_path / "hits.csv").write_text("r,theta\n1.5,2.5\n3.5,4.5\n")
    with pytest.warns(UserWarning, match="'r' is taken as x"):
        read(path)
    path.write_text("cy,cx\n1.5,2.5\n3.5,4.5\n")
    assert next(iter(read(path).chunks()))[0].tolist() == [2.5, 1.5]
