"""The command line's sums, patterns, written images and streams."""

import contextlib
import json
import subprocess
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin

import vmijax
from vmijax._cli import inputs
from vmijax._cli.arguments import parse
from vmijax._cli.main import main
from vmijax._cli.printing import show
from vmijax._results.summary import summarise

SHAPE, CENTRE, TILT, RADIUS, WIDTH = (64, 70), (30.4, 36.2), 25, 18, 2.5
OPTIONS = f"--centre 30.4 36.2 --axis {TILT} --method svd --l-max 2 --r-max 28 --k-max 14"


def shots(count=10, ions=30_000):
    """A ring with a cos^2 distribution about the tilted axis, ion by ion."""
    rng = np.random.default_rng(0)
    r, cosine = rng.normal(RADIUS, WIDTH, (count, ions)), np.cbrt(rng.uniform(-1, 1, (count, ions)))
    z, y = r * cosine, r * np.sqrt(1 - cosine**2) * np.cos(rng.uniform(0, 2 * np.pi, r.shape))
    turned = (z + 1j * y) * np.exp(1j * np.radians(TILT))
    edges = [np.arange(side + 1) - 0.5 for side in SHAPE]
    return np.array(
        [np.histogram2d(CENTRE[0] - v.real, CENTRE[1] + v.imag, edges)[0] for v in turned], "u1"
    )


SHOTS = shots()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VMIJAX_CACHE", "")
    np.save("shots[a]2.npy", np.dstack(SHOTS[:5]))
    np.save("shots[a]10.npy", np.dstack(SHOTS[5:]))
    np.save("stack.npy", SHOTS)


@pytest.mark.parametrize(("option", "order"), [("", [10, 2]), ("--sort", [2, 10])])
def test_each_file_has_the_delay_that_the_log_gives_it(option, order):
    for number in order:
        np.save(f"run{number}.npy", SHOTS[0])
    Path("log.csv").write_text("file,delay\nrun1.npy,0.5\nrun2.npy,1\nrun10.npy,5")
    line = f"invert run10.npy run2.npy {OPTIONS} --delays log.csv {option} -o scan.h5"
    assert main(line.split()) == 0
    scan = vmijax.load("scan.h5")
    assert list(scan.sources) == [f"run{number}.npy" for number in order]
    assert list(scan.delays) == [number / 2 for number in order]


def test_a_sum_its_fitted_image_and_its_slice(capsys):
    line = f"invert shots[a]*.npy --frame-axis 2 --sum {OPTIONS} --json -o fit.h5"
    for _ in range(2):  # earlier outputs are replaced
        assert main(f"{line} --fitted fitted.tif --slice slice.npy".split()) == 0
        assert (
            json.loads(capsys.readouterr().out)["frames"][0]["source"] == "shots[a]2.npy + 1 more"
        )
    image = vmijax.load("fit.h5").image
    assert_array_equal(image.data, SHOTS.sum(axis=0))
    assert_allclose(tifffile.imread("fitted.tif"), image.fitted, rtol=1e-6, atol=1e-30)
    assert_array_equal(vmijax.read("slice.npy"), np.load("slice.npy"))

    rows, columns = np.indices(SHAPE)
    place = (CENTRE[0] - rows + 1j * (columns - CENTRE[1])) * np.exp(-1j * np.radians(TILT))
    r = abs(place)
    speed = SHOTS.sum() * np.exp(-((r - RADIUS) ** 2) / (2 * WIDTH**2)) / np.sqrt(2 * np.pi) / WIDTH
    truth = speed * 3 * (place.real / r) ** 2 / (4 * np.pi * r**2)
    assert_allclose(np.load("slice.npy")[r > 10], truth[r > 10], atol=0.05 * truth[r > 10].max())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("invert t*.npy", "none matches"),
        ("invert stack.npy --sum --delays 1,2", "--sum makes one image"),
        ("invert stack.npy --slice slice.tif", "add them up with --sum"),
        ("invert stack.npy --sum --slice slice.png", "no kind of image"),
        ("invert stack.npy --sum --fitted shots[a]2.npy", "may hold measured data"),
        ("invert s*.npy --sum --fitted stack.npy", "would overwrite the input"),
        ("align stack.npy --probe shots*.npy --geometry parallel", "--sum-probe"),
    ],
)
def test_refusals(capsys, line, words):
    assert main(line.split()) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("options", ["stack.npy --sum", "shots*.npy --sum-probe --frame-axis 2"])
def test_the_probe_is_added_up(options):
    probe = inputs.read_probe(parse(f"align scan.npy --probe {options}".split()))
    assert_array_equal(probe, SHOTS.sum(axis=0))


def test_a_doubt_about_many_files_is_one_warning_of_the_result(capsys):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"sRGB", b"\0")
    for index in range(3):
        Image.fromarray(SHOTS[index]).save(f"{index}.png", pnginfo=chunks)
    assert main(f"invert ?.png --sum {OPTIONS} --json".split()) == 0
    out, err = capsys.readouterr()
    assert err.count("gamma") == 1
    assert json.loads(out)["warnings"][0].endswith("The same holds for 2 more.")


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("as_json", [False, True])
def test_a_warning_is_printed_once_in_each_place(as_json):
    fit = vmijax.invert(
        SHOTS[0], centre=CENTRE, axis=TILT, method="svd", l_max=2, r_max=28, k_max=14
    )
    summary = replace(summarise(fit, []), warnings=("Beware.",))
    for names in (("both", "both"), ("out", "err")):
        out, err = (Path(name).open("a") for name in names)  # noqa: SIM115
        with out, err, contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            show(summary, {}, Namespace(json=as_json))
        assert [Path(name).read_text().count("Beware") for name in names] == [1, 1]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_gets_one_message():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "vmijax", "--version"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "Standard output cannot be written" in done.stderr
