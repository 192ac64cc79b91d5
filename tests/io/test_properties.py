"""What is written in an accepted form reads back the same; anything else is an InputError."""

import contextlib
import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from vmijax import Hits, InputError, read
from vmijax._io.delays import read_delays
from vmijax._io.names import delays_from_names, sort_naturally

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=150, report_multiple_bugs=False
)
MARKS = [(s, ".") for s in (" ", "  ", "\t", ",", ", ", ";", "|")] + [(s, ",") for s in " \t;"]
SCRAPS = ["1", "23", "0.5", "-", "e", "x", "y", "nan", "ps", "p", "m", "_", "\n", "\n", *' \t,;."#']
junk = st.lists(st.sampled_from(SCRAPS) | st.characters(codec="utf-8"), max_size=50).map("".join)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.txt"


@st.composite
def written(draw, rows, columns, headers=((),)):
    """A table's bytes in one of the accepted forms, its values and its header."""
    (separator, mark), header = draw(st.sampled_from(MARKS)), draw(st.sampled_from(headers))
    shape = draw(rows), len(header) or draw(columns)
    values = np.random.default_rng(draw(st.integers(0, 999))).uniform(-300, 3000, shape)
    forms = draw(st.lists(st.sampled_from([".0f", ".2f", ".5e", "+.4f"]), min_size=1, max_size=2))
    cells = [[format(v, forms[i % len(forms)]) for i, v in enumerate(row)] for row in values]
    end = draw(st.sampled_from(["", separator]))
    lines = [separator.join(row).replace(".", mark) + end for row in cells]
    titles = draw(st.sampled_from([[], ["# 12 34"], ["Run seven", ""], ["% µs"]]))
    lines = [*titles, *[separator.join(header)] * bool(header), *lines]
    lines += draw(st.sampled_from([[], [""], ["", ""], ["End of data"]]))
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return draw(st.sampled_from([bytes, gzip.compress]))(content), np.array(cells, float), header


@seeded
@given(written(st.integers(2, 12), st.integers(4, 20)))
def test_a_matrix_reads_back(path, case):
    path.write_bytes(case[0])
    assert_array_equal(read(path), case[1])


@seeded
@given(written(st.integers(2, 30), st.just(2), [(), ("x", "y"), ("tof", "y", "x"), tuple("ixyt")]))
def test_a_hit_list_reads_back(path, case):
    content, values, header = case
    path.write_bytes(content)
    columns = [(header or "xy").index(name) for name in "xy"]
    assert_array_equal(np.concatenate([*read(path).chunks()]), values[:, columns])


@seeded
@given(written(st.integers(2, 12), st.just(1), [(), ("Delay(ps)",), ("step", "delay")]))
def test_a_file_of_delays_reads_back(path, case):
    path.write_bytes(case[0])
    assert read_delays(path) == case[1][:, -1].tolist()


@seeded
@given(junk, st.sampled_from([None, True, False]))
def test_any_other_text_is_read_or_refused_for_a_reason(path, text, hits):
    path.write_text(text, encoding="utf-8")
    for reader in (lambda: read(path, hits=hits), lambda: read_delays(path)):
        try:
            found = reader()
            if isinstance(found, Hits):
                assert all(np.isfinite(chunk).all() for chunk in found.chunks())
        except InputError as error:
            assert path.name in str(error) and "cannot be read (" not in str(error)


@seeded
@given(
    st.lists(st.integers(-99_999, 99_999), min_size=2, max_size=6, unique=True),
    st.sampled_from(
        ["{}", "scan_{}", "co2 {}", "run7/t={}", "2024-01-05_{}", "{i:04}_{}", "a{i}_{}"]
    ),
    st.sampled_from([".2f", "+.3f", "09.2f", ".6e"]),
    st.sampled_from([{}, {".": "p"}, {".": ","}, {"-": "\N{MINUS SIGN}"}]),
    st.sampled_from(["ps", "_fs", "ns_dark", "mm"]),
    st.sampled_from([".tif", ".txt.bz2", ".H5"]),
)
def test_delays_in_names_read_back(hundredths, pattern, form, spelling, unit, suffix):
    delays = sorted(value / 100 for value in hundredths)
    numbers = [format(delay, form).translate(str.maketrans(spelling)) for delay in delays]
    names = [pattern.format(number + unit, i=i) + suffix for i, number in enumerate(numbers)]
    try:
        assert delays_from_names(names).tolist() == delays
    except InputError as error:  # 01.25ps and 02.50ps may as well be files 1 and 2
        assert "may be a counter" in str(error) and form == "09.2f"
        assert set(np.diff(np.floor(delays))) == {1}
    assert sort_naturally(names[::-1]) == names


@seeded
@given(st.lists(junk, min_size=1, max_size=4))
def test_any_other_names_are_sorted_and_read_or_refused(names):
    assert sorted(sort_naturally(names)) == sorted(names)
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        delays = delays_from_names(names)
        assert len(delays) == len(names) and np.isfinite(delays).all()
