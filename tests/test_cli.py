import csv
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest
from PIL import Image

import vmijax
from vmijax import simulate
from vmijax._cli import analyse, inputs
from vmijax._cli.arguments import parse, parser
from vmijax._cli.cache import private_folder
from vmijax._cli.main import main

SHAPE, CENTRE, TRUTH = (64, 70), (31.4, 35.2), 0.6
RINGS = [simulate.Ring(20, 2, axes=simulate.aligned(TRUTH), probe=simulate.linear_probe(0.3, 2))]
SMALL = "--r-max 30 --k-max 15 --l-max 10 --channel 12:28"
ALIGN = f"align aligned.npy --probe probe.npy --geometry parallel {SMALL}"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def frames(self):
        return json.loads(self.out, parse_constant=pytest.fail)["frames"]

    @property
    def channel(self):
        return self.frames[0]["channels"][0]


@pytest.fixture(scope="module")
def ions():
    samples = {"aligned": RINGS, "probe": simulate.probe_only(RINGS)}
    return {name: simulate.ions(rings, 3e4, seed=len(name)) for name, rings in samples.items()}


@pytest.fixture
def images(ions):
    return {name: simulate.image(velocities, SHAPE, CENTRE) for name, velocities in ions.items()}


@pytest.fixture
def run(images, tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a folder with aligned.npy and probe.npy."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VMIJAX_CACHE", "")
    for name, image in images.items():
        np.save(f"{name}.npy", image)
    return lambda line: Outcome(main(line.split()), *capsys.readouterr())


def flags(command):
    commands = next(action for action in parser()._actions if action.dest == "command")
    return commands.choices[command]._actions


def test_align_gives_the_truth_in_every_output(run):
    files = "-o fit.h5 --csv fit.csv --spectrum-csv spectrum.csv --plot fit.png"
    done = run(f"{ALIGN} --channel 40:50 --known-line 20 2 --json {files}")
    frame, ring = done.frames[0], done.channel
    assert (done.status, frame["source"], frame["converged"]) == (0, "aligned.npy", True)
    assert frame["centre"] == pytest.approx(CENTRE, abs=0.2)
    assert abs(ring["cos2"] - TRUTH) < 3 * ring["cos2_err"] < 0.02
    assert ring["energy"] == pytest.approx(2, abs=0.05)
    assert ring["cos2"] == pytest.approx(1 / 3 + 2 * ring["beta"]["2"] / 15)
    assert {"range", "counts", "radius", "cos2_2d", "overlap", "beta_err"} < set(ring)
    assert frame["channels"][1]["cos2"] is None
    assert "no signal" in json.loads(done.out)["warnings"][-1] and "no signal" in done.err

    assert vmijax.load("fit.h5").channel(12, 28).cos2_err == ring["cos2_err"]
    rows = list(csv.DictReader(Path("fit.csv").read_text("utf-8-sig").splitlines()))
    assert float(rows[0]["cos2"]) == pytest.approx(ring["cos2"])
    assert Path("spectrum.csv").read_text("utf-8-sig").startswith("r,speed,")
    with Image.open("fit.png") as picture:
        assert picture.width > 1000


def test_the_table_is_the_summary_of_the_python_call(run, images):
    done = run("invert probe.npy --center 31.4 35.2 --method svd --l-max 4")
    fit = vmijax.invert(images["probe"], centre=CENTRE, method="svd", l_max=4)
    fit.source = "probe.npy"
    assert done == (0, fit.summary() + "\n", "")


def test_a_saved_probe_or_fit_stands_in_for_the_probe_image(run):
    first = run(f"{ALIGN} --no-joint --json --save-probe saved.h5 -o fit.h5").channel
    for saved in ("saved.h5", "fit.h5"):
        again = run(f"{ALIGN.replace('probe.npy', saved)} --json").channel
        assert again["cos2"] == pytest.approx(first["cos2"], abs=0.3 * first["cos2_err"])
        assert again["cos2_probe_err"] == pytest.approx(first["cos2_probe_err"], rel=0.1)


def test_a_fit_that_did_not_converge_is_written_and_marked(run):
    done = run(f"invert probe.npy {SMALL} --method landweber --max-steps 2 -o fit.h5")
    assert done.status == 3
    assert "NOT CONVERGED" in done.out and "did not converge" in done.err
    assert not vmijax.load("fit.h5").converged


def test_the_numbers_are_printed_even_if_a_file_cannot_be_written(run, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    done = run(f"invert probe.npy {SMALL} --method svd -o fit.h5")
    assert done.status == 2 and "fit.h5 cannot be written (No space" in done.err
    assert "12:28" in done.out


def test_files_are_a_scan_in_the_order_given(run, images):
    for name, image in {"t10": images["aligned"], "t2": 0 * images["probe"]}.items():
        np.save(f"{name}.npy", image)
    np.save("t-1.npy", images["probe"])
    line = f"align t10.npy t2.npy t-1.npy --probe probe.npy --geometry parallel {SMALL} --json"
    done = run(f"{line} --method svd --delays -1,0,2.5 -o scan.h5 --csv scan.csv --plot scan.png")
    frames = done.frames
    assert [(f["source"], f["delay"], f["converged"]) for f in frames] == [
        ("t10.npy", -1, True),
        ("t2.npy", 0, False),
        ("t-1.npy", 2.5, True),
    ]
    assert done.status == 3 and "blank" in frames[1]["reason"] and "t2.npy" in done.err
    trace = [frame["channels"][0]["cos2"] for frame in frames]
    assert trace == [pytest.approx(TRUTH, abs=0.02), None, pytest.approx(1 / 3, abs=0.01)]
    assert vmijax.load("scan.h5").channel(12, 28).cos2[0] == trace[0]
    assert len(Path("scan.csv").read_text("utf-8-sig").splitlines()) == 4
    assert Path("scan.png").read_bytes().startswith(b"\x89PNG")

    for option, delays in {"--sort": [None] * 3, "--delays names": [-1, 2, 10]}.items():
        frames = run(f"{line} --method svd {option}").frames
        assert [frame["source"] for frame in frames] == ["t-1.npy", "t2.npy", "t10.npy"]
        assert [frame["delay"] for frame in frames] == delays


def test_a_stack_is_a_scan_with_delays_from_a_file(run, images):
    np.save("stack.npy", [images["probe"], images["aligned"]])
    Path("delays.txt").write_text("# ps\n-0.5\n\n1.25\n")
    done = run(f"invert stack.npy {SMALL} --method svd --delays delays.txt")
    rows = [line.split()[:3] for line in done.out.splitlines() if "12:28" in line]
    assert (done.status, rows) == (0, [["0", "-0.5", "12:28"], ["1", "1.25", "12:28"]])


def test_every_keyword_has_a_flag_and_every_flag_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text(encoding="utf-8")
    for call in (vmijax.invert, vmijax.align):
        actions = flags(call.__name__)
        parameters = [
            *inspect.signature(call).parameters.values(),
            *inspect.signature(vmijax.read).parameters.values(),
        ]
        keywords = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
        set_by_the_command = {"sources", "channels", "output", "client"}
        keywords -= {"basis"}  # it stands for five that have flags
        assert keywords - set_by_the_command - {action.dest for action in actions} == set()
        assert [f for a in actions for f in a.option_strings[-1:] if f not in manual] == []


def test_options_become_keywords(run, images):
    np.savetxt("mask.txt", images["probe"] > 20)
    arguments = parse(
        f"{ALIGN} --axis -1e1 --ellipse 1.03:-40 --background auto --probe-background 0.5 "
        "--mask mask.txt --find-probe-centre --odd --calibration 2 --energy-unit meV "
        "--regulariser smoothness --regulariser ridge:3 --optimiser adam:0.05 "
        "--gate 2:-5:5 --columns 0 y --scale 2:-2".split()
    )
    keywords = inputs.fit_keywords(vmijax.align, arguments)
    np.testing.assert_array_equal(keywords.pop("mask"), images["probe"] > 20)
    assert repr(keywords.pop("regulariser")) == "smoothness + 3 * ridge"
    adam = keywords.pop("optimiser")
    assert adam.update(np.ones(1), adam.init(np.ones(1)))[0][0] == pytest.approx(-0.05, rel=1e-3)
    assert keywords == {
        **{"geometry": "parallel", "r_max": 30, "k_max": 15, "l_max": 10, "odd": True},
        **{"axis": -10, "ellipse": (1.03, -40), "background": "auto", "probe_background": 0.5},
        **{"probe_centre": "auto", "calibration": vmijax.Calibration(2, "meV")},
    }
    reading = {"gate": (2, -5, 5), "columns": [0, "y"], "scale": (2, -2)}
    assert inputs.options_for(vmijax.read, arguments) == reading


def test_the_probe_and_the_maps_are_read_as_they_need(run, images):
    def probe(line):
        return inputs.read_probe(parse(f"align {line}".split()))

    with h5py.File("both.h5", "w") as file:
        file.update(images)
    images["probe"].astype(">u2").tofile("probe.raw")
    raw = "--shape 64 70 --dtype >u2"
    for line in (
        "both.h5 --dataset aligned --probe both.h5 --probe-dataset probe",
        "other.h5 --dataset probe --probe both.h5",
        f"other.raw {raw} --probe probe.raw",
        f"other.raw {raw} --probe probe.npy",
        "hits.csv --hits --gate 1:2 --probe probe.npy",
    ):
        np.testing.assert_array_equal(probe(line), images["probe"], line)
    with pytest.raises(vmijax.InputError, match="--probe-dataset"):
        probe("both.h5 --dataset aligned --probe both.h5")
    arguments = parse(f"invert other.raw {raw} --gain probe.raw".split())
    np.testing.assert_array_equal(
        inputs.fit_keywords(vmijax.invert, arguments)["gain"], images["probe"]
    )


def test_the_probes_hits_are_gated_and_scaled_like_the_samples(run):
    Path("hits.csv").write_text("x,y,tof\n1,2,5\n3,4,9\n")
    line = "align other.csv --probe hits.csv --gate 4:6 --scale 10 --delay-column stage"
    assert np.concatenate([*inputs.read_probe(parse(line.split())).chunks()]).tolist() == [[10, 20]]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required: command"),
        ("invert absent.tif", "absent.tif: no such file"),
        ("invert blank.npy", "blank.npy: The image is blank"),
        ("invert probe.npy --centre 500 3", "probe.npy: The centre (500, 3) is outside"),
        ("invert probe.npy --l-max 3", "odd order"),
        ("invert probe.npy --l-max two", "--l-max"),
        ("invert probe.npy --l-m 2", "unrecognized"),
        ("invert probe.npy --method magic", "choose from gradient"),
        ("invert probe.npy --channel 20", "such as 128:172"),
        ("invert probe.npy --mask small.npy", "The mask has shape (20, 20)"),
        ("invert probe.npy --background atuo", "atuo: no such file"),
        ("invert probe.npy --regulariser magic", "Choose from adaptive"),
        ("invert probe.npy --optimiser adam", "adam:0.05"),
        ("invert probe.npy --optimiser chain", "adam:0.05"),
        ("invert probe.npy --calibration 1 --known-line 1 2", "Give one"),
        ("invert probe.npy --energy-unit meV", "needs an energy scale"),
        ("invert probe.npy --dataset image", "no use for dataset"),
        ("invert probe.npy absent.npy", "absent.npy: no such file"),
        ("invert probe.npy aligned.npy --delays 1,2,3", "2 frames but 3 delays"),
        ("invert probe.npy aligned.npy --delays small.npy", "one delay a line"),
        ("invert probe.npy aligned.npy --spectrum-csv s.csv", "is for one image"),
        ("align aligned.npy --geometry parallel", "needs --probe"),
        ("align aligned.npy --probe probe.npy", "direction is missing"),
        ("align aligned.npy --probe blank.npy --geometry parallel", "blank.npy: The probe image"),
    ],
)
def test_bad_input_gets_one_message(run, line, words):
    np.save("blank.npy", np.zeros(SHAPE))
    np.save("small.npy", np.zeros((20, 20)))
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-o aligned.npy", "would overwrite the input"),
        ("--csv ./probe.npy", "would overwrite the input"),
        ("--mask mask.png --plot mask.png", "would overwrite the input"),
        ("-o other.npy", "may hold measured data"),
        ("--save-probe absent/probe.h5", "does not exist"),
        ("--csv a.csv --spectrum-csv ./a.csv", "two outputs"),
        ("--plot report", "no kind of figure"),
        ("--channel 30:20", "is empty"),
    ],
)
def test_what_would_fail_afterwards_is_refused_before_the_fit(run, monkeypatch, options, words):
    monkeypatch.setattr(analyse, "align", pytest.fail)
    np.save("other.npy", np.ones(SHAPE))
    Image.new("L", SHAPE[::-1]).save("mask.png")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = run(f"{ALIGN} {options}")
    assert done.status == 2 and words in done.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_demo_recovers_the_truth_in_a_new_folder(run):
    Path("vmijax-demo").mkdir()
    done = run("demo --json")
    assert (done.status, done.err) == (0, "")
    for ring in done.frames[0]["channels"]:
        assert abs(ring["cos2"] - ring["cos2_true"]) < 0.006
        assert ring["cos2_true"] + 0.05 < ring["cos2_probe_ignored"] < ring["cos2_2d"]
    assert not any(Path("vmijax-demo").iterdir())
    written = {path.name for path in Path("vmijax-demo-2").iterdir()}
    assert written == {"aligned.tif", "probe.tif", "report.png", "result.h5"}
    saved = vmijax.load("vmijax-demo-2/result.h5")
    np.testing.assert_array_equal(saved.image.data, vmijax.read("vmijax-demo-2/aligned.tif"))


def test_a_process_caches_privately_and_loads_no_matplotlib(run, tmp_path):
    line = f"-X importtime -m vmijax invert probe.npy {SMALL} --regulariser ridge --json"
    environment = os.environ | {"VMIJAX_CACHE": str(tmp_path / "cache")}
    process = subprocess.run(
        [sys.executable, *line.split()], capture_output=True, text=True, env=environment
    )
    done = Outcome(process.returncode, process.stdout, process.stderr)
    assert done.status == 0 and done.channel["radius"] == pytest.approx(20, abs=0.1)
    assert "vmijax._cli.main" in done.err and "matplotlib" not in done.err
    assert any((tmp_path / "cache" / "compiled").iterdir())
    assert os.name != "posix" or (tmp_path / "cache" / "compiled").stat().st_mode & 0o077 == 0


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_cache_that_others_can_write_or_that_cannot_be_made_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("VMIJAX_CACHE", str(tmp_path))
    assert private_folder() == tmp_path / "compiled"
    (tmp_path / "compiled").chmod(0o777)
    assert private_folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("VMIJAX_CACHE", str(tmp_path / "file"))
    assert private_folder() is None


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"vmijax {vmijax.__version__}\n"


def test_geometries_make_the_images_one_sample(run):
    ions = simulate.ions(RINGS, 3e4, geometry="perpendicular", seed=11)
    np.save("across.npy", simulate.image(ions, SHAPE, CENTRE))
    done = run(f"align aligned.npy across.npy --geometries parallel,perpendicular {SMALL} --json")
    (frame,), ring = done.frames, done.channel
    assert done.status == 0 and frame["agreement"] > 1e-3
    assert abs(ring["cos2"] - TRUTH) < 3.5 * ring["cos2_err"] < 0.02
    blurred = run(f"{ALIGN} --recoil 12:28:10 --json").channel
    assert blurred["recoil"] == 10 and blurred["cos2"] > TRUTH + 0.015
    assert run("align aligned.npy across.npy --geometries parallel").status == 2


def test_lines_are_listed_in_every_output(run):
    done = run(f"{ALIGN} --lines 19 --lines-csv lines.csv -o fit.h5 --json")
    (line,) = done.frames[0]["lines"]
    assert abs(line["radius"] - 20) < 3.5 * line["radius_err"] < 0.2
    (row,) = csv.DictReader(Path("lines.csv").read_text("utf-8-sig").splitlines())
    assert float(row["width"]) == pytest.approx(line["width"])
    assert vmijax.load("fit.h5").lines([19])[0].radius == line["radius"]
    assert "width" in run(f"{ALIGN} --lines").out


def test_flaws_can_be_given_or_turned_off(run):
    given = run("invert probe.npy --rim 31:35:29 --spot 2 --saturation none --json").frames[0]
    assert (given["flaws"]["rim"], given["flaws"]["spot"]) == ([31, 35, 29], 2)
    assert sum(given["channels"][0]["budget"].values()) == pytest.approx(1)
