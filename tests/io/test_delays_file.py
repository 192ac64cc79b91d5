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
        "file\tdelay (ps)\na.tif\t-1.5\nb.tif\t0\nc.tif\t2.25",
    ],
)
def test_forms(tmp_path, text):
    (tmp_path / "a.txt").write_text(text, encoding="utf-16", newline="")
    assert read_delays(tmp_path / "a.txt") == [-1.5, 0, 2.25]


def test_a_first_delay_of_zero_is_no_header(tmp_path):
    (tmp_path / "a.txt").write_text("file,delay\nsum-1.tif,0\nsum 2.tif,5\nsum3.tif,7")
    assert read_delays(tmp_path / "a.txt") == [0, 5, 7]


def test_a_vector(tmp_path):
    np.save(tmp_path / "a.npy", [-1, 2])
    assert read_delays(tmp_path / "a.npy") == [-1, 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,100\n1,250\n2,400", "a step and its delay"),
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
