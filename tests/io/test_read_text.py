"""Text matrices and grids, as people and spreadsheets save them."""

import bz2
import gzip
import lzma
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from vmijax._errors import InputError
from vmijax._io import dialect
from vmijax._io.read import read
from vmijax._sources import Hits

IMAGE = np.random.default_rng(0).integers(-40, 8000, (7, 6)) / 4
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def lines(image=IMAGE, separator=",", form="{}", start="", end=""):
    return [start + separator.join(map(form.format, row)) + end for row in image.tolist()]


def text(*args, **kwargs):
    return "\n".join(lines(*args, **kwargs)) + "\n"


def indexed(separator, corner, first=0, step=1):
    header = separator.join([*corner, *(str(first + step * i) for i in range(6))])
    rows = [f"{first + step * i}{separator}{s}" for i, s in enumerate(lines(IMAGE, separator))]
    return "\n".join([header, *rows])


@pytest.fixture
def load(tmp_path):
    def load(content, name="image.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name, **options)

    return load


FORMS = {
    "spaces": text(separator=" "),
    "aligned": text(separator=" ", form="{:10.2f}"),
    "tabs": text(separator="\t"),
    "tabs and spaces": text(separator="\t").replace("\t", " ", 8),
    "comma and space": text(separator=", "),
    "semicolons": text(separator=";"),
    "decimal commas": text(separator=";").replace(".", ","),
    "decimal commas, spaces": text(separator=" ").replace(".", ","),
    "three decimals": text(separator="\t", form="{:.3f}").replace(".", ","),
    "quoted decimal commas": text(form='"{}"').replace(".", ","),
    "exponents": text(form="{:.18e}"),
    "Fortran exponents": text(separator=" ", form="{:.8E}").replace("E", "D"),
    "typeset minus": text().replace("-", "\N{MINUS SIGN}"),
    "CRLF": text().replace("\n", "\r\n"),
    "CR": text().replace("\n", "\r"),
    "trailing comma": text(end=","),
    "trailing tab": text(separator="\t", end="\t"),
    "some trailing commas": text().replace("\n", ",\n", 2),
    "empty columns around": text(start=",", end=",,"),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text().encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-be"),
    "code page": ("Durée 5 µs\n" + text()).encode("cp1252"),
    "titles": "Run 12\nExposure: 0.5 s, gain 3\n\n" + text(),
    "padded title": "Run,12,,,,\n,,,,,\n" + text() + ",,,,,\n",
    "comments": "# 1,2,3\n% a\n" + text().replace("\n", " # b\n// c\n", 1),
    "blank lines": "\n" + text().replace("\n", "\n \n"),
    "footer": text() + "\nDate and Time: Mon 3 12:00\nTemperature (C): -20\n",
    "totals": text(start="row,") + "Total,1,2,3,4,5,6\n",
    "statistics": text(start="row,") + text(IMAGE[:1], start="StdDev,") + "75%,1,2,3,4,5,6\n",
    "column of totals": "V1,V2,V3,V4,V5,V6,Total\n" + text(end=",99"),
    "padded shape": "7,6,,,,\n" + text(),
    "column names": "V1,V2,V3,V4,V5,V6\n" + text(),
    "pandas": indexed(",", [""]),
    "pandas, tabs": indexed("\t", [""]),
    "pandas, spaces": indexed(" ", []),
    "pandas, no index": "0,1,2,3,4,5\n" + text(),
    "index alone": indexed(",", [""], 1).split("\n", 1)[1],
    "labelled corner": indexed(";", ["y\\x"], 1),
    "zero corner": indexed(",", ["0"], 1),
    "coordinates": indexed(",", [""], -1.5, 0.5),
    "row names": '"",a,b,c,d,e,f\n' + text(start="row,"),
    "gzip": gzip.compress(text().encode("utf-16")),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_array(load, form):
    assert_array_equal(load(FORMS[form]), IMAGE, strict=True)


@pytest.mark.parametrize("name", ["A.TXT", "é [1] (copy).dat", "a.asc", "a.tsv", "a"])
def test_names_do_not_matter(load, name):
    assert_array_equal(load(text(), name), IMAGE)


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize("gap", ["nan", "NaN", "", "NA", "#N/A", "#NV", "#N/D", "#YOK", "#N/B"])
def test_missing_cells_and_rows_stay_missing(load, gap, separator):
    image = IMAGE.copy()
    image[0] = image[1, 0] = image[2, 3] = image[3, -1] = image[4] = image[5, 0] = np.nan
    assert_array_equal(load(text(image, separator).replace("nan", gap)), image)


@pytest.mark.parametrize("error", ["#WERT!", "#¡VALOR!", "#ЗНАЧ!", "Err:502", "####"])
@pytest.mark.parametrize("place", [(0, 0), (4, 0), (-1, 0), 0, -1])
def test_a_spreadsheets_error_in_any_language_is_no_comment(load, error, place):
    image = IMAGE.copy()
    image[place] = np.nan
    with pytest.raises(InputError, match="is not a number"):
        load(text(image, ";").replace("nan", error))


@pytest.mark.parametrize(
    "comment", ["#NV centres", "#NOTE! dark", "#ROI;1;2", "#S/N 1234", "#N/D filter 2"]
)
def test_a_comment_in_capitals_stays_one(load, comment):
    assert_array_equal(load(f"{comment}\n{text(IMAGE, ';')}"), IMAGE)


def test_three_decimals_beside_whole_indices_are_no_thousands(load):
    image = 1.125 + IMAGE % 50
    rows = [f"{i}\t{row}" for i, row in enumerate(lines(image, "\t", "{:.3f}"), 1)]
    assert_array_equal(load("\n".join(["0\t1\t2\t3\t4\t5\t6", *rows])), image)


@pytest.mark.parametrize("name", ["a.dat", "a.txt", "a.bin"])
def test_one_pixel_a_line(load, name):
    column = text(IMAGE.reshape(-1, 1))
    for content in (column, "Run 12\n# row by row\n" + column.replace(".", ",")):
        assert_array_equal(load(content, name, shape=IMAGE.shape), IMAGE, strict=True)
    for options, message in [
        ({}, "one pixel a line, give shape="),
        ({"shape": (7, 7)}, "has 42 values.*asks for 49"),
        ({"shape": (6, 6)}, "has more values"),
        ({"shape": (7.0, 6)}, "two whole numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            load(column, name, **options)
    with pytest.raises(InputError, match="no use for dtype"):  # two bytes a pixel, as raw would be
        load("7\n" * 42, name, shape=IMAGE.shape, dtype="u2")


def test_raw_pixels_that_spell_digits_stay_raw(load):
    dark = 48 + np.arange(42, dtype="u1").reshape(7, 6) % 10
    options = {"shape": dark.shape, "dtype": "u1"}
    assert_array_equal(load(dark.tobytes(), "a.dat", **options), dark)
    assert_array_equal(load(b"7\n6\n" + dark.tobytes(), "a.dat", offset=4, **options), dark)


def test_a_ramp_is_not_taken_for_indices(load):
    for ramp in (np.arange(30).reshape(5, 6), np.add.outer(np.arange(5), np.arange(6))):
        assert_array_equal(load(text(ramp)), ramp)


@pytest.mark.parametrize(("top", "left"), [(0, 0), (0, 1), (1, 0)])
def test_coordinates_of_a_cropped_region_are_no_pixels(load, top, left):
    image = np.random.default_rng(0).poisson(30, (9, 12))
    framed = np.block([[0, 100 + np.arange(12)], [-2 + 0.25 * np.arange(9)[:, None], image]])
    assert_array_equal(load(text(framed[top:, left:])), image)


def test_a_smooth_edge_is_not_taken_for_coordinates(load):
    slope = np.add.outer(np.arange(20.0, 30), np.arange(5.0, 17))
    slope[3:7, 4:8] += 50
    assert_array_equal(load(text(slope)), slope)


def test_decimal_commas_may_first_appear_in_a_later_block(load, monkeypatch):
    monkeypatch.setattr(dialect, "_BLOCK", 100)
    image = np.vstack([np.zeros((30, 6)), IMAGE])
    assert_array_equal(load(text(image, "\t", "{:g}").replace(".", ","), hits=False), image)


ROWS = "5 6 7 8\n" * 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("5,6,7,8\n" + ROWS, "line 1 has 1 values"),
        (ROWS + "5;6;7;8", "line 4 has 1 values"),
        (ROWS + "5 6", "line 4 has 2 values"),
        ("512 512\n" + ROWS, "line 1 has 2 values"),
        (ROWS + "5 6 7 8 9\n" + ROWS, "line 4 has 5 values"),
        ("5 6 x 8\n" + ROWS, "line 1: 'x' is not a number"),
        (ROWS + "5 6 7 1+2j\n", "line 4: '1\\+2j' is not a number"),
        ("5,6,7,8\n#REF!,6,7,8\n5,6,7,8", "line 2: '#REF!'"),
        (ROWS + "Frame two\n" + ROWS, "line 4: 'Frame two' lies among"),
        ("5,6,7,8\n,,,\n5,6,7,8\n", "line 2: a row of empty cells"),
        ("5\t1,234\t7\t8\n" * 3, "'1,234' may have .* thousands"),
        ("5;1.234;7;8\n" * 3, "'1.234' may have .* thousands"),
        ("5\t1.234\t7\t8\n" * 2 + "5\t987\t7\t8", "'1.234' may have .* thousands"),
        ("# 2024\n" + ROWS + "5 12.000 7 8", "'12.000' may have .* thousands"),
        ("1.398,52;477,16;2.501,30;1.200,00\n" * 3, "'1.398,52' has a thousands separator"),
        ('5,"1,234",7,8\n' * 3, "'1,234' may have .* thousands"),
        ("5,5;1.25;7;8\n" * 3, "both commas and points"),
        ("5\t1 234\t7\t8\n" * 3, "'1 234' is not a number"),
        ("1\n2\n3\n", "no table of numbers"),
        ("only words here\n", "no table of numbers"),
        (bytes(range(256)), "raw binary.*--shape"),
        (gzip.compress(text().encode(), mtime=0)[:-12], "truncated"),
        ("5 6 7 8 9\n" * 100, "--hits.*--grid"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_faults_are_named(load, content, message):
    with pytest.raises(InputError, match=f"image.txt.*{message}"):
        load(content)


@pytest.mark.parametrize(
    ("unit", "message"),
    [(b"0 ", "line too long"), (b"\n", "without numbers"), (b"0 " * 40 + b"\n", "more rows")],
    ids=["wide", "blank", "tall"],
)
def test_a_decompression_bomb_is_refused(load, unit, message):
    member = gzip.compress(unit * (2**22 // len(unit)))
    with pytest.raises(InputError, match=message):
        load(gzip.compress(b"0 " * 40 + b"\n") + member * 500)


def grid():
    rows, columns = np.indices(IMAGE.shape)
    points = np.column_stack([columns.ravel() / 2 - 1, rows.ravel() + 1, IMAGE.ravel()])
    return np.random.default_rng(1).permutation(points)


def test_a_grid_in_any_order(load):
    assert_array_equal(load(text(grid())), IMAGE)
    assert_array_equal(load(text(grid()), hits=False, columns=(1, 0)), IMAGE.T)
    assert_array_equal(load("counts,y,x\n" + text(grid()[:, ::-1])), IMAGE)
    assert isinstance(load(text(grid()), hits=True), Hits)


def test_three_columns_that_cover_no_grid_are_ambiguous(load):
    points = grid()
    for faulty in (points[1:], points[[1, *range(1, 42)]], points[points[:, 1] != 3]):
        with pytest.raises(InputError, match=r"hits=True \(--hits\).*--grid"):
            load(text(faulty))
        with pytest.raises(InputError, match="every pixel once"):
            load(text(faulty), hits=False)


@seeded
@given(
    image=arrays(
        float,
        st.tuples(st.integers(2, 6), st.integers(4, 7)),
        elements=st.floats(allow_infinity=False).filter(lambda value: value not in (0, 1)),
    ).filter(lambda image: np.isfinite(image).all(axis=0).any()),
    separator=st.sampled_from([" ", "\t", ",", ";", ", "]),
    comma=st.booleans(),
    trailing=st.booleans(),
    title=st.sampled_from(["", "# 1 2 3\n", "Xénon at 800 nm\n\n"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_round_trip(load, image, separator, comma, trailing, title, newline, encoding):
    body = text(image, separator, "{:.17e}", end=separator * trailing)
    body = body.replace(".", ",") if comma and "," not in separator else body
    assert_array_equal(load((title + body).replace("\n", newline).encode(encoding)), image)


def test_title_one_word_short_of_the_table_is_no_header(load):
    image = np.full((5, 5), 2.0)
    assert_array_equal(load("Xenon at 800 nm\n" + text(image)), image)


PIECES = [*'0123,;.\t\n\n -e#"x', "nan", "inf", "1e999", "1,2,3,4\n", "5 6\n", "x,y\n", "\r"]


@settings(seeded, max_examples=400)
@given(
    content=st.binary() | st.lists(st.sampled_from(PIECES), max_size=40).map("".join),
    hits=st.sampled_from([None, True, False]),
)
def test_any_bytes_give_data_or_a_clear_error(load, content, hits):
    try:
        data = load(content, hits=hits)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*have no position")
            parts = list(data.chunks()) if isinstance(data, Hits) else [data]
    except InputError as error:
        assert "image.txt" in str(error)
        # Only a decoder may fail on its own; anything else would be a fault of the parser.
        assert isinstance(error.__cause__, UnicodeError | OSError | EOFError | None)
    else:
        assert parts and all(p.ndim == 2 and p.size and p.dtype == float for p in parts)


def test_frames_one_below_another_draw_a_warning(tmp_path):
    frames = np.random.default_rng(0).poisson(5, (2, 20, 24))
    with (tmp_path / "frames.txt").open("w") as file:
        for frame in frames:
            np.savetxt(file, frame, "%d", header="frame")
    with pytest.warns(UserWarning, match=r"reshape it to \(2, 20, -1\)"):
        image = read(tmp_path / "frames.txt")
    np.testing.assert_array_equal(image.reshape(2, 20, -1), frames)
