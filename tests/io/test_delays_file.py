"""Files of delays."""

import numpy as np
import pytest

from vmijax import InputError
from vmijax._io.delays import read_delays


@pytest.mark.parametrize(
    "text",
    [
        "Delay (ps)\r\n-1,5\r\n0\r\n2,25\r\n",
        "delay, ps\n-1,5\n0,0\n2,25",
        "2024-01-05\n-1.5 # before\n\n0\n2.25\n",
        "-1.5,0,2.25",
        "ps\n-1,5; 0; 2,25",
        "delay,step\n-1.5,0\n0,1\n2.25,2",
        "delay,step\nps,-\n-1.5,0\n0,1\n2.25,2",
        "step,delay\n,psec\n0,-1.5\n1,0\n2,2.25",
        "Delay\tpower\nfs\tW/cm2\nstage\tdiode\n-1.5\t7\n0\t7\n2.25\t8",
        "step,delay,power\n-,-,-\n0,-1.5,3\n1,0,3\n2,2.25,3",
        "file,delay\na.tif,-1.5\nb.tif,0\nc.tif,2.25\nTotal,0.75",
        ",0\n0,-1.5\n1,0\n2,2.25",
        "delay,note\n-1.5,\n0,laser realigned\n2.25,",
        "delay\tnote\n-1.5\tdark\n0\t\n2.25\t",
        "delay;note\n-1,5;\n0;\n2,25;last",
        "Scan 3,,\ndelay,,\n-1.5,,\n0,,\n2.25,,",
        "delay,unit\n-1.5,ps\n0,PS\n2.25,ps",
        "delay,pressure,unit\n-1.5,900,mbar\n0,1,bar\n2.25,1,bar",
        "# Scan 3, argon\ndelay\n-1,5\n0,0\n2,25",
        "Scan 3, argon\n-1,5E+0\n0,0E+0\n2,25E+0",
        "Задержка, пс\n-1,5\n0,0\n2,25",
        "file\tdelay (ps)\na.tif\t-1.5\nb.tif\t0\nc.tif\t2.25",
    ],
)
def test_forms(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-16", newline="")
    assert read_delays(tmp_path / "a.txt") == [-1.5, 0, 2.25]


def test_a_first_delay_of_zero_is_no_header(tmp_path):
    (tmp_path / "a.txt").write_text("file,delay\nsum-1.tif,0\nsum 2.tif,5\nsum3.tif,7")
    assert read_delays(tmp_path / "a.txt") == [0, 5, 7]


@pytest.mark.parametrize(
    ("text", "delays"),
    [
        ("delay,notes\n0,\n50,\n100,", [0, 50, 100]),
        ("notes,delay\n,0\n,50\n,100", [0, 50, 100]),
        ("delay;notes\n0;\n0,5;late\n1;", [0, 0.5, 1]),
        ("Delay (ps)\n10,1\n11,2\n12,3", [10.1, 11.2, 12.3]),
        ('"10,1"\n"11,2"\n"12,3"', [10.1, 11.2, 12.3]),
    ],
)
def test_one_column_that_looks_like_more(tmp_path, text, delays):
    (tmp_path / "a.txt").write_text(text)
    assert read_delays(tmp_path / "a.txt") == delays


def test_a_vector(tmp_path):
    np.save(tmp_path / "a.npy", [-1, 2])
    assert read_delays(tmp_path / "a.npy") == [-1, 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,100\n1,250\n2,400", "a step and its delay"),
        ("17,100\n18,250\n19,500", "two columns"),
        ("# step delay\n17,0\n18,50\n19,100", "two columns"),
        ("#,delay\n3,0\n4,50\n6,100", "two columns"),
        ("step,fs\n3,0\n4,50\n6,100", "two columns"),
        ("delay\tnote\n-1,5\t\n0,25\t\n2,5\t\n3,5\tend", "line 5"),
        ("delay,Einheit\n500,fs\n1.2,ps", "different units"),
        ("run,t_fs\n17,100\n18,250\n19,500", "two columns"),
        ("Time delay (fs),Shots\n0,2000\n100,2000\n200,1500", "two columns"),
        ("# delay,shots\n-100,2000\n0,2000\n100,2000", "two columns"),
        ("run,time\n-,fs\n17,100\n18,250", "two columns"),
        ("delay,unit\n500,fs\n800,fs\n1.2,ps", "different units"),
        ("Delay #,Time (ps)\n0,-1.5\n1,0.5\n2,4.5", "column named delay"),
        ("1\n#NV\n3", "line 2"),
        ("#WERT!\n2\n3", "line 1"),
        ("500\n1,000\n1,500", "thousands"),
        ("500\n1.000\n1.500", "thousands"),
        ("file,delay\na0.tif,15-\na1.tif,0\na2.tif,2", "line 2"),
        ("file,delay\na0.tif,\na1.tif,0\na2.tif,2", "line 2"),
        ("file,delay\na0.tif,1\na1.tif,0\na2.tif,(2)", "line 4"),
        ("Delay scan\nstep time\n0 1.5\n1 2.5", "line 2"),
        ("# step delay\n0 1.5\n1 2.5", "no # before its names"),
        ("1.5-\n0\n1", "line 1"),
        ("delay\nabout 3\n4\n5", "line 2"),
        ("1\n2\n3 ps", "line 3"),
        ("1\nsoon\n3", "line 2"),
        ("1 5\n2 6", "line 1"),
        ("step,delay\n0,\n1,", "is empty"),
        ("step,delay,power\n1,0.5,7\n2,,7\n3,2.5,7", "a.txt: the delay of frame 2"),
        ("step,delay\n1,NaN\n2,1.5\n3,2.5", "a.txt: the delay of frame 1"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, words):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        read_delays(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("row", "file"),
    [
        ("run{}.tif", "run{}.tif"),
        ("'run{}.sif'", "run{}.ome.tif"),
        ("{}", "{:04}.tif"),
        ("t{}\N{REPLACEMENT CHARACTER}s.tif", "t{}µs.tif"),
        ("t_{}.5ps", "data/t_{}.5ps.tif"),
        ("D:\\Data\\RUN{}.TIF", "run{}.tif"),
        ("D:\\run{}\\image.tif", "copy/run{}/image.tif"),
    ],
)
def test_a_table_that_names_the_files_gives_each_its_own_delay(tmp_path, row, file):
    rows = [f"{i},{row.format(i)},{i / 2}" for i in (1, 2, 3, 10)]
    (tmp_path / "a.txt").write_text("\n".join(["step,file,delay", *rows]), encoding="utf-8")
    assert read_delays(tmp_path / "a.txt", [file.format(i) for i in (1, 10, 2)]) == [0.5, 5, 1]


def test_the_order_counts_if_the_table_names_other_things(tmp_path):
    (tmp_path / "a.txt").write_text("step,note,delay\n2,,5\n1,as 1.tif,7")
    assert read_delays(tmp_path / "a.txt", ["1.tif", "2.tif"]) == [5, 7]


def test_the_order_counts_if_no_name_speaks_against_it(tmp_path):
    (tmp_path / "a.txt").write_text("scan,file,delay\nx,a.tif,1\nx,b.tif,2\ny,a.tif,3")
    assert read_delays(tmp_path / "a.txt", ["x/a.tif", "x/renamed.tif", "y/a.tif"]) == [1, 2, 3]


def test_a_log_of_other_files_is_taken_in_order_with_a_warning(tmp_path):
    (tmp_path / "a.txt").write_text("file,delay\nc.tif,5\nd.tif,7")
    with pytest.warns(UserWarning, match="lists none"):
        assert read_delays(tmp_path / "a.txt", ["b.tif", "a.tif"]) == [5, 7]


@pytest.mark.parametrize(
    "text",
    [
        "file,delay\nx/a.tif,1\nx/b.tif,2\ny/a.tif,3\ny/b.tif,4",
        "folder,file,delay\nx,a.tif,1\nx,b.tif,2\ny,a.tif,3\ny,b.tif,4",
        "previous,file,delay\nz.tif,a.tif,1\na.tif,b.tif,2\nb.tif,c.tif,3",
        "picture,delay\na.tif,1\nb.tif,2\nc.tif,3",
    ],
)
def test_the_rows_of_other_files_are_ignored(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert read_delays(tmp_path / "a.txt", ["x/b.tif", "x/a.tif"]) == [2, 1]


def test_a_file_does_not_take_the_row_of_its_namesake_in_another_folder(tmp_path):
    (tmp_path / "a.txt").write_text("file,delay\nx/a.tif,1\nx/b.tif,2\ny/a.tif,3")
    with pytest.raises(InputError, match="no row for y/b"):
        read_delays(tmp_path / "a.txt", ["y/a.tif", "y/b.tif"])


@pytest.mark.parametrize(
    ("other", "words"),
    [("b.tif", "no row for b.tif"), ("c.tif", "several rows"), ("x/a.tif", "no row for x/a.tif")],
)
def test_each_file_needs_one_row_of_its_own(tmp_path, other, words):
    (tmp_path / "a.txt").write_text("file,delay\na.tif,1\nc.tif,2\nc.tif,3")
    with pytest.raises(InputError, match=words):
        read_delays(tmp_path / "a.txt", ["a.tif", other])
