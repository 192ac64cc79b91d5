"""Every name, argument, flag and JSON key of the releases. More may come; none may go."""

import functools
import gc
import inspect
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import vmijax

DATA = Path(__file__).parent / "data" / "released"

# A default of ... may change, but must stay.
FITTING = """centre=None, axis=0.0, ellipse=None, background=None, gain=None, mask=None,
    inner_radius=None, outer_radius=None, keep_blemishes=False, l_max=None, odd=False, r_max=None,
    k_max=None, sigma=None, method="gradient", positivity=..., likelihood="auto", variance=None,
    regulariser="auto", optimiser=None, max_steps=None, cutoff=None, calibration=None, delays=None,
    sources=None, channels=None, output=None, client=None, progress=False"""
PROBING = """geometry=None, omega=None, alpha=None, joint=True, probe_centre=None, probe_axis=None,
    probe_background=None, probe_variance=None, probe_l_max=None, probe_odd=False,
    probe_smoothness=None"""
RESULT_METHODS = {
    "calibrated": "calibration",
    "channel": "low, high",
    "channels": "",
    "plot": "channels=None",
    "save": "path",
    "spectrum": "r=None",
    "summary": "channels=None",
    "to_csv": "path, channels=None",
}
CALLS = {
    "invert": f"image, *, {FITTING}",
    "align": f"image, probe, *, {PROBING}, {FITTING}",
    "load": "path",
    "read": """path, *, dataset=None, shape=None, dtype=None, offset=0, hits=None, columns=None,
        gate=None, delay_column=None, scale=None""",
    "project": "coefficients, basis, y, z, detection=None, *, nodes=None",
    "Basis": "r_max, k_max, l_max, sigma, odd=False",
    "Calibration": "constant, unit='eV'",
    "Calibration.from_line": "radius, energy, unit='eV'",
    "Detection": "beta, omega=0.0, alpha=0.0, basis=None",
    "Hits": "x, y, delay=None",
    "Hits.by_delay": "",
    "Hits.chunks": "",
    "Stack.frames": "",
    "Parameters": """coefficients, probe_beta, probe_profile, detector, scale, basis, probe_orders,
        omega, alpha""",
    "Parameters.channel": "low, high",
    "Parameters.speed": "r",
    "Probe": "radii, orders, beta, covariance=None",
    "Probe.save": "path",
    **{f"{kind}.{name}": call for kind in ("Fit", "Scan") for name, call in RESULT_METHODS.items()},
    "Fit.azimuthal_detection": "y, z",
    "Fit.bootstrap": "function, replicas=50, *, seed=0, progress=False",
    "Fit.density": "y, z",
    "Fit.influence": "function, *, probe=False",
    "Fit.log_likelihood": "parameters",
    "Fit.propagate": "function",
    "Fit.sensitivity": "function, setting",
    "Fit.spectrum_to_csv": "path",
    "Fit.unravel": "vector",
    "plots.beta": "fit, ax=None, *, orders=None, channels=()",
    "plots.cos2": "fit, ax=None, *, channels=(), label=None",
    "plots.data_and_fit": "fit, ax=None, *, probe=False",
    "plots.density": "fit, ax=None",
    "plots.overlap": "fit, ax=None, *, label=None",
    "plots.probe_beta": "fit, ax=None, *, orders=None",
    "plots.report": "fit, channels=None, figure=None",
    "plots.residuals": "fit, ax=None, *, probe=False",
    "plots.spectrum": "fit, ax=None, *, channels=(), normalise=False, label=None",
    "plots.strengths": "fit, ax=None",
    "plots.trace": "scan, channels=None, ax=None, *, unit=''",
    "polar.Inversion": "basis, coefficients, fitted, converged",
    "polar.Inversion.beta": "r",
    "polar.Inversion.cos2": "low, high",
    "polar.Inversion.density": "r",
    "polar.Inversion.detection": "omega, alpha",
    "polar.Inversion.speed_distribution": "r",
    "polar.basis_functions": "basis, radii, angles, detection=None",
    "polar.invert": """polar_image, basis, *, radii=None, angles=None, detection=None, method="svd",
        cutoff=None, positivity="none", iterations=None""",
    "polar.rebin": "image, centre, *, r_max, shape=(256, 256), axis=0.0, mask=None",
    "regularisers.Regulariser": "function, name=None",
    "regularisers.adaptive": "",
    "regularisers.angular_damping": "",
    "regularisers.entropy": "",
    "regularisers.ridge": "",
    "regularisers.smoothness": "",
    "regularisers.total_variation": "",
    "simulate.Ring": "radius, width, share=1.0, axes=None, probe=None",
    "simulate.Ring.moment": "n=2",
    "simulate.aligned": "cos2, cos1=0.0",
    "simulate.anisotropy": "beta",
    "simulate.circular_probe": "floor, power",
    "simulate.hits": "velocities, centre, *, axis=0.0, ellipse=None",
    "simulate.image": "velocities, shape, centre, *, axis=0.0, ellipse=None",
    "simulate.ions": "rings, count, *, geometry=None, omega=None, alpha=None, seed=0",
    "simulate.linear_probe": "floor, power",
    "simulate.probe_only": "rings",
}

SINCE_FORMAT_2 = "distortion=None, efficiency='auto', rim='auto', saturation='auto', spot='auto'"
PARAMETRIC_METHODS = {"plot": "", "save": "path", "summary": "", "to_csv": "path"}
CALLS_2 = {
    "invert": f"image, *, {FITTING}, {SINCE_FORMAT_2}",
    "align": f"image, probe=None, *, recoil=None, {PROBING}, {FITTING}, {SINCE_FORMAT_2}",
    "read": f"{CALLS['read']}, frame_axis=None",
    "sum_frames": "data",
    "project": f"{CALLS['project']}, recoil=None",
    "render": "coefficients, basis, shape, centre, detection=None, axis=0.0, *, recoil=None",
    "Parameters": f"{CALLS['Parameters']}, brightness=None, recoil_squared=None",
    "Probe": f"{CALLS['Probe']}, recoil=0.0",
    "Fit.again": "",
    "Fit.influence": f"{CALLS['Fit.influence']}, image=0",
    "Fit.lines": "radii=None",
    "Fit.refit": "density, start, *, optimiser=None",
    "Fit.save_fitted": "path",
    "Fit.save_slice": "path",
    **{
        f"{k}.{name}": call for k in ("Lines", "Refit") for name, call in PARAMETRIC_METHODS.items()
    },
    **{f"Refit.{name}": RESULT_METHODS[name] for name in ("channel", "channels", "spectrum")},
    "Refit.azimuthal_detection": "y, z",
    "Refit.density": "y, z",
    "plots.data_and_fit": f"{CALLS['plots.data_and_fit']}, image=0",
    "plots.efficiency": "fit, ax=None",
    "plots.residuals": f"{CALLS['plots.residuals']}, image=0",
    "simulate.Ring": f"{CALLS['simulate.Ring']}, recoil=0.0",
    "simulate.hits": f"{CALLS['simulate.hits']}, distortion=None",
    "simulate.image": f"{CALLS['simulate.image']}, distortion=None, efficiency=None",
    "simulate.moment": "rings, low, high, n=2",
    "simulate.photograph": """counts, *, spot=1.5, brightness=200.0, spread=0.7, offset=100.0,
        read_noise=3.0, seed=0""",
    "simulate.worn": "shape, rms=0.05, length=30.0, *, seed=0",
}

# A name marked ± has a twin that ends in _err.
CHANNEL = "range counts± radius± width± energy± cos2± cos2_probe_err cos2_2d± overlap± beta±"
CHANNEL += " cos2_detector_err budget recoil±"
SPECTRUM = """r density± speed± energy energy_distribution± cos2± overlap± beta± probe_beta±
    moment± determined"""
IMAGE = "data fitted residuals sigma extent"
ATTRIBUTES = {
    "vmijax": "__version__ FitWarning InputError",
    "fit": """basis coefficients parameters detection probe strengths likelihood centre± axis±
        ellipse± background± calibration converged warnings reduced_chi2 image probe_image vector
        covariance source distortion± efficiency flaws agreement images free""",
    "fit.flaws": "rim saturation saturated rows columns blemishes spot spot_counts",
    "worn.efficiency": "map depth length",
    "lines": "unlisted names covariance converged warnings fit __len__ __getitem__",
    "lines[0]": "counts± radius± width± energy± cos2± beta± beta_l moment± warnings",
    "refit": """values± names covariance misfit describes_data converged warnings fit image images
        probe_image""",
    "fit.image": IMAGE,
    "fit.probe_image": IMAGE,
    "fit.channel(13, 24)": f"{CHANNEL} beta_l moment± warnings",
    "fit.spectrum()": SPECTRUM,
    "fit.basis": "r_max k_max l_max sigma odd radii spacing orders shape",
    "fit.detection": "beta omega alpha basis",
    "fit.probe": "radii orders beta covariance recoil blurred",
    "fit.parameters": """coefficients probe_beta probe_profile detector scale basis probe_orders
        omega alpha detection brightness recoil_squared""",
    "fit.parameters.channel(13, 24)": """counts radius square_radius width cos2 beta overlap
        beta_l moment energy recoil range""",
    "fit.propagate(lambda p: p.coefficients[9, 0])": """value err probe_err covariance detector_err
        budget""",
    "scan": """coefficients converged centre axis ellipse background delays sources reasons basis
        probe warnings calibration efficiency __len__""",
    "scan.channel(13.5, 24)": f"{CHANNEL} beta_l moment± warnings",
    "scan.spectrum([18.0])": SPECTRUM,
    "scan.calibration": "constant unit",
    "vmijax.Hits([1.0], [2.0])": "has_delays",
    "stack": "shape dtype ndim __len__ __getitem__ __iter__ __array__",
    "vmijax.regularisers.ridge()": "__call__ __add__ __radd__ __mul__ __rmul__",
}

PRINTING_FLAGS = "--json; --progress; --no-progress"
FITTING_FLAGS = f"""{PRINTING_FLAGS}; --channel 4:9 --channel 9:20; -o a.h5; --output a.h5;
    --csv a.csv; --spectrum-csv a.csv; --plot a.png; --centre 3 4.5; --center 3 4.5; --axis -2.5;
    --axis auto; --ellipse 1.02:30; --ellipse auto; --background 2; --background a.tif;
    --background auto; --gain a.tif; --mask a.tif; --inner-radius 2.5; --outer-radius 20.5;
    --keep-blemishes; --l-max 4; --odd; --r-max 20.5; --k-max 9; --sigma 1.5;
    --likelihood auto; --likelihood poisson; --likelihood gaussian; --variance 2; --variance a.tif;
    --method gradient; --method svd; --method landweber; --positivity none; --positivity projected;
    --positivity softplus; --max-steps 9; --cutoff 1e-3; --optimiser lbfgs; --optimizer adam:0.05;
    --regulariser none; --regularizer ridge:0.1 --regulariser smoothness; --calibration 1e-3;
    --known-line 20 1.5; --energy-unit meV; --dataset a; --shape 8 9; --dtype >u2; --offset 4;
    --hits; --grid; --columns x y; --columns 0 1; --gate 1:2; --gate tof:1:2; --delay-column t;
    --scale 2; --scale 2:3; --sort; --delays names; --delays -1,0,2.5; --delays a.txt;
    --scheduler address; --distortion auto; --efficiency uniform; --rim 3:4:20; --rim auto;
    --saturation 255; --saturation auto; --spot 3; --spot auto; --lines; --lines 9,18;
    --lines-csv a.csv; --fitted a.tif; --slice a.npy; --frame-axis 2; --sum"""
PROBING_FLAGS = """--geometry parallel; --geometry perpendicular; --geometry circular;
    --omega 50 --alpha 35; --joint; --no-joint; --save-probe a.h5; --probe-dataset a;
    --probe-l-max 4; --probe-odd; --probe-smoothness 0.5; --probe-centre 3 4; --probe-center 3 4;
    --find-probe-centre; --probe-axis 2; --probe-axis auto; --probe-background 2;
    --probe-background auto; --probe-variance 2; --recoil 8; --recoil auto; --sum-probe"""
FLAGS = {
    "demo": PRINTING_FLAGS,
    "invert a.tif b.tif": FITTING_FLAGS,
    "align a.tif b.tif": "--geometries parallel,50:35",
    "align a.tif b.tif --probe c.tif": f"{FITTING_FLAGS}; {PROBING_FLAGS}",
}

FRAME_KEYS = "source converged channels basis energy_unit"
FIT_KEYS = f"{FRAME_KEYS} centre± axis± ellipse± background± likelihood reduced_chi2 strengths"
FIT_KEYS += " distortion± efficiency flaws agreement"
SCAN_KEYS = f"{FRAME_KEYS} centre axis ellipse background delay reason"


def spelt_out(names):
    return set(names.replace("±", "").split()) | {
        f"{name[:-1]}_err" for name in names.split() if name.endswith("±")
    }


def broken_promises(function, released):
    """How a call that suited the `released` arguments could now fail, or mean something else."""
    then = inspect.signature(eval(f"(lambda {released}: None)")).parameters
    now = {n: p for n, p in inspect.signature(function).parameters.items() if n != "self"}
    for place, (name, old) in enumerate(then.items()):
        new = now.get(name)
        if new is None or new.kind not in (old.kind, old.POSITIONAL_OR_KEYWORD):
            yield f"{name} is gone, or of another kind"
        elif old.kind is old.POSITIONAL_OR_KEYWORD and list(now).index(name) != place:
            yield f"{name} has moved"
        elif old.default is not old.empty and (
            new.default is new.empty or old.default not in (..., new.default)
        ):
            yield f"{name} has another default"
    for name, new in now.items():
        is_starred = new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)
        if name not in then and new.default is new.empty and not is_starred:
            yield f"{name} is new, and required"


@pytest.mark.parametrize(
    ("name", "released"), [*CALLS.items(), *CALLS_2.items()], ids=[*CALLS, *CALLS_2]
)
def test_a_released_call_keeps_its_arguments(name, released):
    function = functools.reduce(getattr, name.split("."), vmijax)
    assert list(broken_promises(function, released)) == []


@pytest.mark.parametrize(
    ("function", "is_kept"),
    [
        (lambda a=0, b=1, new=2, *, newer=3, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b=1, *, c: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
    ],
)
def test_the_comparison_admits_additions_alone(function, is_kept):
    assert any(broken_promises(function, "a, b=1, *, c=2")) != is_kept


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    path = tmp_path_factory.mktemp("released") / "stack.npy"
    np.save(path, np.ones((3, 20, 20)))
    fit, scan = (vmijax.load(DATA / name) for name in ("joint.h5", "scan.h5"))
    later = {n: vmijax.load(f"{DATA}-2/{n}.h5") for n in ("worn", "lines", "refit")}
    return {"vmijax": vmijax, "fit": fit, "scan": scan, "stack": vmijax.read(path), **later}


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("expression", ATTRIBUTES)
def test_a_released_object_keeps_its_attributes(expression, objects):
    owner = eval(expression, dict(objects))
    assert {name for name in spelt_out(ATTRIBUTES[expression]) if not hasattr(owner, name)} == set()


def test_errors_and_warnings_keep_their_kinds():
    assert issubclass(vmijax.InputError, ValueError)
    assert issubclass(vmijax.FitWarning, UserWarning)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """`python -m vmijax`, in this process: the exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VMIJAX_CACHE", "")

    def command(line):
        monkeypatch.setattr(sys, "argv", ["vmijax", *line.split()])
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("vmijax", run_name="__main__")
        gc.unfreeze()  # the command takes the process for its own
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags_take_their_values(command, run):
    """An unknown flag stops the run, and is listed with all else that was not understood."""
    for flags in FLAGS[command].split(";"):
        status, _, error = run(f"{command} {flags} --unknown")
        assert status == 2 and "unrecognized arguments: --unknown." in error, flags


def test_the_version_flag(run):
    assert run("--version")[:2] == (0, f"vmijax {vmijax.__version__}\n")


@pytest.mark.parametrize(("files", "keys"), [("a.npy", FIT_KEYS), ("a.npy a.npy", SCAN_KEYS)])
def test_released_json_keys(files, keys, run):
    np.save("a.npy", np.nan_to_num(vmijax.load(DATA / "joint.h5").probe_image.data))
    small = "--r-max 26 --k-max 12 --l-max 4 --centre 27.4 30.2 --method svd --channel 13:24"
    status, output, _ = run(f"invert {files} {small} --json")
    document = json.loads(output)
    frame = document["frames"][0]
    channel = frame["channels"][0]
    assert status == 0
    assert set(document) >= {"frames", "warnings", "version"}
    assert set(frame) >= spelt_out(keys)
    assert set(frame["basis"]) >= {"r_max", "k_max", "l_max", "sigma", "odd"}
    assert set(channel) >= spelt_out(CHANNEL)
    assert set(channel["beta"]) == set(channel["beta_err"]) == {"2", "4"}
