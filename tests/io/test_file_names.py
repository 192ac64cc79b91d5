"""The order of files, and delays from their names."""

from pathlib import Path

import pytest

from vmijax._errors import InputError
from vmijax._io.names import delays_from_names, sort_naturally

SCANS = [
    ("scan-{}.tif", "1 2 10", [1, 2, 10]),
    ("2024-01-05-{}.h5", "01 02 10", [1, 2, 10]),
    ("scan_{}ps.txt.bz2", "-10 -1.5 0 0.25 +2 10", [-10, -1.5, 0, 0.25, 2, 10]),
    ("scan_{}.npy", "-10 -2", [-10, -2]),
    ("t{}fs.npy", "-200 -100 0 100", [-200, -100, 0, 100]),
    ("{}.npy", "-2 -1 3", [-2, -1, 3]),
    ("co2_{}.png", "m100 m20 0 p20 p100", [-100, -20, 0, 20, 100]),
    ("d_{}ps.dat", "m1p5 0p25 1,5", [-1.5, 0.25, 1.5]),
    ("step{}.tif", "2 10", [2, 10]),
    ("t_{}.tif", "-1ps 0 500fs 1.1ps 1ns", [-1000, 0, 500, 1100, 1e6]),
    ("t_{}.tif", "-1e-12 5e-13 2e-12", [-1e-12, 5e-13, 2e-12]),
    ("t_{}ps.tif", "-.5 .25 1", [-0.5, 0.25, 1]),
    ("t_{}fs.tif", "5e2 1e3", [500, 1000]),
    ("t_{}fs.tif", "neg_100 minus20 0 pos_20", [-100, -20, 0, 20]),
    ("t_{}.tif", "500as 1fs", [500, 1000]),
    ("{}mm.tif", "120015_stage_12p25 120342_stage_12p30", [12.25, 12.3]),
    ("{}fs.tif", "3mm_5 4mm_7", [5, 7]),
    ("run7/{}fs/image.tif", "-50 5 10", [-50, 5, 10]),
]


@pytest.mark.parametrize(("pattern", "parts", "delays"), SCANS)
def test_order_and_delays(pattern, parts, delays):
    paths = [Path(pattern.format(part)) for part in parts.split()]
    assert sort_naturally(paths[::-1]) == paths
    assert delays_from_names(paths).tolist() == delays


def test_words_sort_without_regard_to_case():
    names = ["a.tif", "a2.tif", "A10.tif", "b1.tif"]
    assert sort_naturally(reversed(names)) == names


def test_a_unit_tells_the_delay_from_a_counter():
    assert delays_from_names(["run1_t5fs.tif", "run2_t-5fs.tif"]).tolist() == [5, -5]


def test_an_underscore_that_may_be_a_point_is_told():
    with pytest.warns(UserWarning, match="decimal point"):
        delays_from_names(["t0_25ps.tif", "t0_50ps.tif", "t1_00ps.tif"])


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("a.tif b.tif", "no number varies"),
        ("a1_5.tif a2_6.tif", "several numbers vary"),
        ("a1.tif probe.tif", "one pattern"),
        ("0001.-0.500ps.npy 0002.0.250ps.npy 0003.1.000ps.npy", "several points"),
        ("2024.01.05.100fs.tif 2024.01.05.250fs.tif", "several points"),
        ("001.100fs.tif 002.250fs.tif", "may be a counter"),
        ("t_n100fs.tif t_200fs.tif", "may be a sign"),
        ("t.5ps.tif t1.5ps.tif", "a sign or a point"),
        ("t_500fs.tif t_1,000fs.tif", "thousands"),
        ("t_5fs.tif t_1mm.tif", "times and lengths"),
        ("a1ps.tif a2.tif", "only some have a unit"),
    ],
)
def test_unclear_names_are_refused(names, cause):
    with pytest.raises(InputError, match=f"{cause}.*as a list"):
        delays_from_names(names.split())
