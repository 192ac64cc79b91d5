"""No output replaces a measurement, and a full or awkward drive costs no numbers."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import vmijax
from vmijax import InputError, simulate
from vmijax._cli import analyse
from vmijax._cli.main import main
from vmijax._cli.outputs import write_figure
from vmijax._io import atomic, export
from vmijax._io.own_files import check_replaceable

DATA = Path(__file__).parents[1] / "data"
IMAGE = simulate.image(simulate.ions([simulate.Ring(14, 2)], 2e4), (48, 50), (23.4, 25.1))
BYTES = IMAGE.astype("u1")
QUICK = "--centre 23.4 25.1 --rim none --method svd --l-max 2 --r-max 22 --k-max 11 --channel 8:20"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VMIJAX_CACHE", "")
    np.save("image.npy", IMAGE)


@pytest.fixture(scope="module")
def fit():
    return vmijax.load(DATA / "version-1.h5")


def photograph(path):
    exif = Image.Exif()
    exif[271] = "A camera"
    picture = Image.new("RGB", (50, 50), "white")
    picture.paste("red", (20, 20, 30, 30))
    picture.save(path, exif=exif)


MEASUREMENTS = {
    "two.mat": lambda path: scipy.io.savemat(path, {"a": IMAGE, "b": IMAGE}),
    "two.npz": lambda path: np.savez(path, a=IMAGE, b=IMAGE),
    "hits.csv": lambda path: np.savetxt(path, np.sin(np.arange(90)).reshape(-1, 3)),
    "polar.csv": lambda path: Path(path).write_text("r,r_err,theta\n1,0.1,3\n"),
    "frame.raw": IMAGE.tofile,
    "dark.raw": np.zeros(99).tofile,
    "cut.h5": lambda path: Path(path).write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(20)),
    "shot.tif": lambda path: tifffile.imwrite(path, BYTES),
    "shot.png": Image.fromarray(BYTES).save,
    "shot.jpg": Image.fromarray(255 - BYTES).save,
    "photograph.jpg": photograph,
    "grey.png": lambda path: matplotlib.image.imsave(path, IMAGE, cmap="gray_r"),
    "coloured.png": lambda path: matplotlib.image.imsave(path, IMAGE),
    "on white.png": lambda path: matplotlib.image.imsave(path, IMAGE, cmap="hot_r"),
    "on white.jpg": lambda path: matplotlib.image.imsave(path, np.pad(IMAGE, 16), cmap="hot_r"),
    "as wide.png": lambda path: matplotlib.image.imsave(path, np.pad(IMAGE, 425), cmap="hot_r"),
    "array.pdf": lambda path: matplotlib.image.imsave(path, IMAGE),
    "array.svg": lambda path: matplotlib.image.imsave(path, IMAGE),
    "array.eps": lambda path: matplotlib.image.imsave(path, IMAGE),
    "as wide.pdf": lambda path: matplotlib.image.imsave(path, np.resize(IMAGE, (40, 1300))),
    "as wide.svg": lambda path: matplotlib.image.imsave(path, np.resize(IMAGE, (40, 1300))),
    "as wide.eps": lambda path: matplotlib.image.imsave(path, np.resize(IMAGE, (40, 900))),
    "ions.csv": lambda path: Path(path).write_text("r,theta,speed,speed_err\n1,2,3,4\n"),
    "gauges.csv": lambda path: Path(path).write_text("source,time,value,value_err\na,1,2,3\n"),
    "titled.csv": lambda path: Path(path).write_text("source: valve 2; cos2 cos2_err\n0.4 0.1\n"),
    "scanned.pdf": Image.fromarray(BYTES).save,
}


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_what_may_be_a_measurement_is_kept(fit, name, monkeypatch, capsys):
    MEASUREMENTS[name](name)
    before = Path(name).read_bytes()
    for write in (fit.save, fit.probe.save, fit.to_csv, fit.spectrum_to_csv):
        with pytest.raises(InputError, match="may hold measured data"):
            write(name)
    monkeypatch.setattr(analyse, "invert", pytest.fail)
    for flag in ("-o", "--csv", "--plot", "--fitted"):
        assert main(["invert", "image.npy", flag, name]) == 2
        assert name in capsys.readouterr().err
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize("suffix", ["png", "JPG", "pdf", "svg", "eps"])
def test_earlier_outputs_and_empty_files_are_replaced(suffix):
    outputs = f"-o a.h5 --csv a.csv --plot a.{suffix}"
    for name in outputs.split()[1::2]:
        Path(name).touch()
    for delays in ("1,2", "3,4"):
        Path("a.h5").write_bytes(b"")
        assert main(f"invert image.npy image.npy {QUICK} --delays {delays} {outputs}".split()) == 0
    assert "image.npy,4,TRUE" in Path("a.csv").read_text("utf-8-sig")


@pytest.mark.parametrize("suffix", ["png", "jpg", "pdf", "svg", "eps"])
def test_a_fits_report_is_known_whatever_the_users_cropping_and_resolution(fit, suffix):
    style = {"savefig.bbox": "tight", "savefig.dpi": 45}
    with matplotlib.rc_context(style):
        write_figure(fit, fit.channels(), f"a.{suffix}")
    check_replaceable(f"a.{suffix}")


@pytest.mark.parametrize("path", sorted(DATA.rglob("*.h5")), ids=lambda path: path.stem)
def test_the_results_of_every_release_are_known(path):
    check_replaceable(shutil.copyfile(path, "a.h5"))


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("name", ["recoil", "scan", "lines", "refit"])
def test_a_table_is_known_until_a_column_is_added(name):
    result = vmijax.load(DATA / "released-2" / f"{name}.h5")
    if name in ("recoil", "scan"):
        result = result.calibrated(vmijax.Calibration(1e-3))
    for write in [result.to_csv, *([result.spectrum_to_csv] if name == "recoil" else [])]:
        write("a.csv")
        check_replaceable("a.csv")
    Path("a.csv").write_bytes(Path("a.csv").read_bytes().replace(b"\r\n", b",laser\r\n"))
    with pytest.raises(InputError, match="may hold measured data"):
        result.to_csv("a.csv")


@pytest.mark.parametrize(
    "names", ["source line converged cos2 cos2_err", "source parameter value value_err", ""]
)
def test_tables_of_lines_and_models_are_replaced(fit, names):
    export.write_csv("a.csv", [dict.fromkeys(names.split(), 1)] if names else [])
    fit.spectrum_to_csv("a.csv")
    assert Path("a.csv").read_text("utf-8-sig").startswith("r,speed")


def test_names_that_differ_only_in_capitals_are_one_file(capsys):
    assert main(["invert", "image.npy", "--csv", "a.csv", "--spectrum-csv", "A.csv"]) == 2
    assert "two outputs" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="a limit on file size stands for the full disk")
@pytest.mark.parametrize("output", ["-o run.h5", "--plot run.pdf"])
def test_a_full_disk_costs_one_line_and_no_numbers(output):
    program = (
        "import resource, sys; from vmijax._cli.main import main\n"
        "import matplotlib.font_manager  # whose cache may need writing\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    words = f"invert image.npy {QUICK} {output}".split()
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-B", "-c", program, *words],
        capture_output=True,
        text=True,
        env=environment,
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert "cannot be written" in done.stderr and "8:20" in done.stdout
    assert [path.name for path in Path().iterdir()] == ["image.npy"]


def failing(function, error, fails):
    """`function`, which raises the error at those calls, from 0, that `fails` picks."""
    calls = []

    def call(*arguments):
        calls.append(arguments)
        if fails(len(calls) - 1):
            raise error
        return function(*arguments)

    return call


def test_a_scan_whose_disk_fills_gives_its_numbers_and_resumes(monkeypatch, capsys):
    words = f"invert image.npy image.npy {QUICK} -o scan.h5".split()
    full = OSError(errno.ENOSPC, "No space left")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing(os.replace, full, lambda call: call > 0))
        assert main(words) == 2
    out, err = capsys.readouterr()
    assert "2 converged" in out and err.count("\n") == 1 and "No space left" in err
    assert sorted(path.name for path in Path().iterdir()) == ["image.npy", "scan.h5"]
    assert main(words) == 0 and vmijax.load("scan.h5").converged.all()


def test_a_scan_that_cannot_start_its_file_ends_at_once(monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(None, OSError(errno.ENOSPC, "full"), lambda _: True))
    with pytest.raises(InputError, match="cannot be written"):
        vmijax.invert([IMAGE] * 2, method="svd", output="scan.h5")


def test_a_demo_that_cannot_write_leaves_no_folder(monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(None, OSError(errno.ENOSPC, "full"), lambda _: True))
    assert main(["demo"]) == 2
    assert [path.name for path in Path().iterdir()] == ["image.npy"]


def test_a_file_that_is_busy_is_waited_for(fit, monkeypatch):
    busy, replace = PermissionError(errno.EACCES, "Access is denied"), os.replace
    monkeypatch.setattr(atomic, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(os, "replace", failing(replace, busy, lambda call: call != 3))
    fit.save("run.h5")
    with pytest.raises(InputError, match="no other program has the file open"):
        fit.save("run.h5")
    assert vmijax.load("run.h5").centre == fit.centre
    assert sorted(path.name for path in Path().iterdir()) == ["image.npy", "run.h5"]


def test_a_scan_outlasts_a_reader_of_its_file(monkeypatch):
    busy = PermissionError(errno.EACCES, "Access is denied")
    monkeypatch.setattr(atomic, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr(os, "replace", failing(os.replace, busy, lambda call: call == 2))
    vmijax.invert([IMAGE] * 2, method="svd", output="scan.h5")
    assert vmijax.load("scan.h5").converged.all()


def test_a_drive_without_locks_or_flushes(fit, monkeypatch):
    class File(h5py.File):
        def __init__(self, name, *mode, **options):
            if isinstance(name, str | Path) and options.get("locking") is not False:
                raise OSError(errno.ENOLCK, "unable to lock file")
            super().__init__(name, *mode, **options)

    monkeypatch.setattr(h5py, "File", File)
    monkeypatch.setattr(os, "fsync", failing(None, OSError(errno.EINVAL, ""), lambda _: True))
    for _ in range(2):
        fit.save("run.h5")
    assert vmijax.load("run.h5").centre == fit.centre


def test_a_tilde_is_the_home_folder_everywhere(tmp_path, monkeypatch, capsys):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    Path("delays.txt").write_text("1\n2\n")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    line = f"invert ~/image.npy ~/image.npy {QUICK} --delays ~/delays.txt -o ~/a.h5 --plot ~/a.png"
    for _ in range(2):
        assert main(line.split()) == 0
    assert vmijax.load("~/a.h5").delays.tolist() == [1, 2] and (tmp_path / "a.png").exists()
    assert main(f"invert ~/image.npy --csv {tmp_path}/image.npy".split()) == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert not any(Path().iterdir())


@pytest.mark.parametrize("name", ["raw_shots", "image/raw_shots", "frames", "image2", "fits/raw"])
def test_a_result_to_which_data_were_added_is_kept(fit, name):
    fit.save("result.h5")
    with h5py.File("result.h5", "a") as file:
        file[name] = np.ones((2, 8, 8))
    with pytest.raises(InputError, match="may hold measured data"):
        fit.save("result.h5")
