"""A model across the frames of a scan, against ions that were drawn one by one."""

import csv
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vmijax
from vmijax import FitWarning, InputError, simulate

DELAYS, WINDOW = np.linspace(0, 4, 12), (9.0, 23.0)
TRUTH = {"height": 0.3, "time": 1.5}
START = {"height": 0.15, "time": 2.2}
PROBE = simulate.linear_probe(0.2, 2)
EXACT = vmijax.Detection([1.0, 0.0, 0.8 * (2 / 3) / (0.2 + 0.8 / 3)])
OPTIONS = {"channels": [WINDOW], "r_max": 25, "k_max": 14, "l_max": 8}
OPTIONS |= {"centre": (26.3, 27.4), "rim": None}


def decay(p, delays):
    return {"cos2": 1 / 3 + p["height"] * jnp.exp(-delays / p["time"])}


def image(cos2, count, seed, probe=PROBE):
    ring = simulate.Ring(16, 1.8, axes=simulate.aligned(cos2), probe=probe)
    return simulate.image(simulate.ions([ring], count, seed=seed), (54, 56), OPTIONS["centre"])


def record(delays, count, seed=0):
    truth = 1 / 3 + TRUTH["height"] * np.exp(-delays / TRUTH["time"])
    return np.array([image(cos2, count, seed + index) for index, cos2 in enumerate(truth)])


def aligned(stack, probe, delays=DELAYS, **options):
    return vmijax.align(stack, probe, geometry="parallel", delays=delays, **OPTIONS, **options)


def pulls(own, truth=TRUTH):
    return np.array([(own.values[n] - truth[n]) / own.values_err[n] for n in truth])


@pytest.fixture(scope="module")
def scan():
    stack = record(DELAYS, 2e4)
    stack[5] = 0
    with pytest.warns(FitWarning, match="Frame 5"):
        return aligned(stack, image(1 / 3, 3e4, 99))


def test_values_are_found_and_kept(scan, tmp_path):
    own = scan.refit(decay, START)
    assert own.converged and own.describes_data and own.names == ("height", "time")
    assert np.abs(pulls(own)).max() < 3 and own.values_err["time"] < 0.15
    scan.save(tmp_path / "scan.h5")
    again = vmijax.load(tmp_path / "scan.h5").refit(decay, START, channel=scan.channels()[0])
    assert again.values == pytest.approx(own.values, rel=1e-6)

    own.save(tmp_path / "own.h5")
    loaded = vmijax.load(tmp_path / "own.h5")
    assert loaded.summary() == own.summary() and loaded.scan.reasons == scan.reasons
    loaded.to_csv(tmp_path / "own.csv")
    rows = csv.DictReader((tmp_path / "own.csv").read_text(encoding="utf-8-sig").splitlines())
    assert {r["parameter"]: float(r["value_err"]) for r in rows} == pytest.approx(own.values_err)
    model = next(line for line in loaded.plot().axes[0].lines if line.get_label() == "model")
    wanted = np.where(scan.converged, decay(own.values, DELAYS)["cos2"], np.nan)
    np.testing.assert_allclose(model.get_ydata(), wanted, rtol=1e-5)


def test_a_model_cannot_move_the_scans_delays(scan):
    def shifting(p, delays):
        delays -= 0.5
        return decay(p, delays + 0.5)

    assert scan.refit(shifting, START).values == pytest.approx(scan.refit(decay, START).values)
    np.testing.assert_array_equal(scan.delays, np.linspace(0, 4, 12))


def test_a_refit_shows_the_scans_warnings(scan):
    assert "Frame 5" in scan.refit(decay, START).summary()


def test_an_optax_optimiser_finds_the_same(scan):
    own, other = (scan.refit(decay, START, optimiser=each) for each in (None, optax.sgd(0.5)))
    assert abs(own.values["time"] - other.values["time"]) < 0.2 * own.values_err["time"]


@pytest.mark.filterwarnings("ignore:.*mean of the frames:vmijax.FitWarning")
def test_the_probes_error_is_common_to_the_frames():
    """The same frames under other probe images: only what is common changes."""
    stack, found = record(DELAYS, 4e4), []
    for seed in range(8):
        scan = aligned(stack, image(1 / 3, 5e3, 100 + seed), method="svd", efficiency="uniform")
        found.append((scan.channel(*WINDOW).cos2, scan.refit(decay, START).values["height"]))
    covariance, own = scan.channel(*WINDOW).covariance("cos2"), scan.refit(decay, START)
    traces, heights = map(np.array, zip(*found, strict=True))
    assert 0.25 < np.cov(traces.T)[0, -1] / covariance[0, -1] < 3
    exact = aligned(stack, EXACT, method="svd").refit(decay, START)
    of_probe = np.sqrt(own.values_err["height"] ** 2 - exact.values_err["height"] ** 2)
    assert 0.4 < heights.std(ddof=1) / of_probe < 1.8
    assert own.describes_data and np.abs(pulls(own)).max() < 3


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_faint_frames_leave_no_bias_and_honest_errors():
    """Beside each frame's own fit, the SVD's is linear in the pixels, and so has no bias."""
    stack = [image(0.6, 150, seed) for seed in range(80)]
    bounded, linear = (aligned(stack, EXACT, None, method=m) for m in ("gradient", "svd"))
    own, other = (s.refit(lambda p, _: p, {"cos2": 0.5}) for s in (bounded, linear))
    assert abs(own.values["cos2"] - other.values["cos2"]) < 0.7 * own.values_err["cos2"]

    stack = [image(0.6, 150, seed) for seed in range(600)]
    own = aligned(stack, EXACT, None, method="svd").refit(lambda p, _: p, {"cos2": 0.5})
    assert abs(own.values["cos2"] - 0.6) < 3 * own.values_err["cos2"] < 0.006
    assert 0.85 < own.misfit < 1.15


def test_kinetics_of_counts_and_anisotropy():
    counts = 300 + 3000 * (1 - np.exp(-DELAYS / 1.5))
    stack = [image(0.45, count, seed, None) for seed, count in enumerate(counts)]

    def rise(p, delays):
        counts = p["ions"][0] + p["ions"][1] * (1 - jnp.exp(-delays / p["time"]))
        return {"counts": counts, "beta": {0: 1.0, 2: p["beta"], 40: 0.0}}

    scan = vmijax.invert(stack, delays=DELAYS, **OPTIONS)
    own = scan.refit(rise, {"ions": [100.0, 1000.0], "time": 3.0, "beta": 0.0})
    assert np.abs(pulls(own, {"time": 1.5, "beta": 7.5 * 0.45 - 2.5})).max() < 3
    assert np.all(np.abs(own.values["ions"] - [300, 3000]) < 3 * own.values_err["ions"])
    assert own.describes_data and own.plot().axes[0].get_ylabel() == "counts"


def test_a_step_to_where_the_model_is_nan_is_rejected(scan):
    def rooted(p, delays):
        return decay(p | {"time": jnp.sqrt(p["square"])}, delays)

    own = scan.refit(rooted, {"height": 0.3, "square": 100.0})
    assert own.converged and abs(pulls(own, {"square": 1.5**2})) < 3


def test_a_wrong_model_and_an_idle_value_are_said(scan):
    with pytest.warns(FitWarning, match="does not describe the scan"):
        own = scan.refit(lambda p, delays: {"cos2": p["a"] + p["b"] * delays}, {"a": 0.5, "b": 0})
    assert not own.describes_data and own.misfit > 5
    with pytest.warns(FitWarning, match="does not change with spare"):
        own = scan.refit(decay, START | {"spare": 1.0})
    assert np.isnan(own.values["spare"]) and np.isfinite(own.values_err["time"])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda p, t: p["time"] * t, "no dictionary"),
        (lambda p, t: {"cos": t}, "returns 'cos'"),
        (lambda p, t: {"cos2": t[1:]}, r"shape \(11,\)"),
        (lambda p, t: {"cos2": t, "beta": {2: t}}, "Give one"),
        (lambda p, t: {"beta": {1: t}}, "odd=True"),
        (lambda p, t: {"cos2": p["rate"]}, "start has only height, time"),
        (lambda p, t: {"cos2": np.exp(p["time"])}, "jax.numpy"),
        (lambda p, t: {"cos2": jnp.log(t - p["time"])}, "NaN or infinite at delay 0"),
        (lambda p, t: {"cos2": jnp.sqrt(t * p["time"])}, "derivative along"),
    ],
)
def test_bad_models_are_refused(scan, model, message):
    with pytest.raises(InputError, match=message):
        scan.refit(model, START)


def test_an_empty_channel_and_an_unknown_value_are_refused(scan):
    with pytest.raises(InputError, match="no signal"):
        scan.refit(decay, START, channel=(1, 6))
    trace = scan.channel(*WINDOW)
    with pytest.raises(InputError, match="choose from cos2, counts"):
        trace.covariance("beta")
    covariance = trace.covariance("beta_2")
    assert np.isnan(covariance[5]).all() and np.isnan(covariance).sum() == 2 * len(scan) - 1
    np.testing.assert_allclose(covariance, 7.5**2 * trace.covariance("cos2"), rtol=1e-9)


def test_a_scan_of_an_earlier_release_is_fitted_with_a_warning():
    scan = vmijax.load(Path(__file__).parent / "data/released-2/scan.h5")
    trace = scan.channels()[0]
    places = np.cumsum(scan.converged) - 1
    with pytest.warns(FitWarning, match="An earlier vmijax"):
        own = scan.refit(
            lambda p, _: {"cos2": p["each"][places]},
            {"each": np.full(places[-1] + 1, 0.4)},
            channel=trace,
        )
    np.testing.assert_allclose(own.values["each"], trace.cos2[scan.converged], atol=0.01)
