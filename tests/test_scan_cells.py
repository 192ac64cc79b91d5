"""The default scan, which pools each frame into cells: against the pixels, and the truth."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from scan_scene import BASIS, CENTRE, OUTER, SHAPE, WINDOWS, frames, probe_image, rings

import vmijax
from vmijax import simulate
from vmijax._api import scan_run
from vmijax._model import fisher
from vmijax._scan.errors import frame_covariances
from vmijax._threads import in_threads

DETECTION = vmijax.Detection([1.0, 0.0, 0.8], omega=50.0, alpha=35.0)
ROWS, COLUMNS = np.indices(SHAPE)


@pytest.fixture(scope="module")
def probe():
    images = frames([0.5, 0.6], geometry="parallel"), probe_image(1e6)
    return vmijax.align(*images, geometry="parallel", method="svd", **BASIS).probe


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize(("odd", "oblique"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_cells_are_the_sums_of_their_pixels(odd, oblique, kept, monkeypatch):
    monkeypatch.setattr(fisher, "_KEPT", 1e9 * kept)
    options = BASIS | {"l_max": 4, "odd": bool(odd), "centre": CENTRE, "method": "svd"}
    options |= {"gain": 1 + 0.3 * np.sin(ROWS / 3), "mask": (ROWS < 30) & (COLUMNS > 60)}
    detection = DETECTION if oblique else replace(DETECTION, omega=90.0, alpha=0.0)
    plan = vmijax.align(frames([0.5]), detection, channels=[OUTER], **options)._plan
    rng, pixels, pooled = (
        np.random.default_rng(0),
        plan.measurement,
        plan.pooled(plan.view.noise, 0.0),
    )
    cloud = plan.cloud._replace(coefficients=rng.normal(size=plan.layout.basis.shape))
    signal = pooled.gather(pixels.image(pixels.renderer.signal(cloud)))
    assert np.abs(pooled.renderer.signal(cloud) - signal).max() < 1e-9 * signal.max()
    weights, vector = rng.uniform(1, 2, signal.shape), cloud.coefficients.ravel()
    (pulled,) = pooled.renderer.pull_back((weights * signal)[None], pooled.shared)
    assert pulled @ vector == pytest.approx(np.sum(weights * signal**2), rel=1e-9)
    for _ in ("made", "kept"):
        error = pooled.renderer.fisher(weights, pooled.shared) @ vector - pulled
        assert np.abs(error).max() < 1e-8 * np.abs(pulled).max()
    assert bool(pooled.shared.design.kept) == kept
    # The folding joins only what the model cannot tell apart, so even this rough image survives.
    whole = np.sum(pixels.renderer.signal(cloud) ** 2 / np.maximum(pixels.renderer.gain, 1e-9))
    assert np.sum(signal**2 / np.maximum(pooled.renderer.gain, 1e-9)) > 0.97 * whole


@pytest.mark.parametrize("case", ["pedestal", "holes", "variance", "tilt"])
def test_errors_from_one_solve_are_those_of_the_whole_covariance(case, probe):
    rng, options = np.random.default_rng(0), {"geometry": "parallel", "channels": WINDOWS}
    stack = frames([0.4, 0.55], geometry="parallel", axis=20.0 * (case == "tilt")).astype(float)
    if case == "pedestal":
        stack += rng.poisson(3.0, stack.shape)
    elif case == "holes":
        stack[1, 5:25, 40:60] = np.nan
    elif case == "variance":
        options["variance"] = np.where(rng.random(SHAPE) < 0.2, 1e5, 500.0)
        stack += rng.normal(0, np.sqrt(options["variance"]), stack.shape)
    else:
        options |= {"axis": "auto", "ellipse": "auto"}
    scan = vmijax.align(stack, probe, **options, **BASIS)
    plan, fit = scan._plan, scan._fits[1]
    assert plan.in_cells and len(fit.holes) == 400 * (case == "holes")
    covariance = plan.estimate(fit).posterior().covariance()
    rows = (plan.totals_slopes(w).at(fit.coefficients, plan.layout.size) for w in plan.windows)
    whole = np.array([covariance.of(each).parts for each in rows])
    for found in (fit.covariances, frame_covariances(plan, fit, plan.windows)):
        variances = (np.einsum("wpii->wpi", each) for each in (found, whole))
        np.testing.assert_allclose(*variances, rtol=0.06)


@pytest.mark.parametrize(("count", "pedestal"), [(600, 0), (2e4, 2)], ids=["dim", "pedestal"])
def test_error_bars_match_the_scatter_of_frames(count, pedestal, probe):
    stack = frames([0.55] * 60, count, geometry="parallel")
    stack = stack + np.random.default_rng(0).poisson(pedestal, stack.shape)
    scan = vmijax.align(stack, probe, geometry="parallel", channels=WINDOWS, **BASIS)
    pulls = np.array([(channel.cos2 - 0.55) / channel.cos2_err for channel in scan.channels()])
    assert scan.converged.all()
    assert 0.7 < np.sqrt(np.mean(pulls**2)) < 1.25 and np.abs(pulls).max() < 4


def test_frame_whose_anisotropy_turns_across_a_ring_is_not_smoothed_like_the_others():
    """It is neither the brightest nor the most drawn out, so no shared choice would suit it."""
    halves = [simulate.Ring(r, 1.5, axes=simulate.aligned(c)) for r, c in ((32, 0.2), (36, 0.45))]
    stack = frames([1 / 3, 0.6, 1 / 3, 0.2], 2e5)
    stack[2] = simulate.image(simulate.ions(halves, 1.5e5), SHAPE, CENTRE)
    scan = vmijax.invert(stack, channels=[(27, 33), (35, 42)], **BASIS | {"k_max": 32})
    for channel, truth in zip(scan.channels(), (0.207, 0.443), strict=True):
        assert abs(channel.cos2[2] - truth) < 3 * channel.cos2_err[2] < 0.02


@pytest.mark.parametrize("unit", [2.0**-70, 2.0**70])
def test_units_beyond_single_precision_do_not_matter(unit):
    stack, options = frames([0.4, 0.55]), {"centre": CENTRE, "channels": [OUTER], **BASIS}
    plain, scaled = (vmijax.invert(stack * u, **options).channel(*OUTER) for u in (1.0, unit))
    np.testing.assert_allclose(scaled.cos2, plain.cos2, atol=1e-4)
    np.testing.assert_allclose(scaled.cos2_err, plain.cos2_err, rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"method": "svd"}, {"regulariser": "smoothness"}])
def test_results_do_not_depend_on_the_number_of_threads(options, probe, monkeypatch):
    ions = simulate.ions(rings(0.5, probed=True), 2e4, geometry="parallel")
    count = 40 if "method" in options else 4
    stack = np.random.default_rng(0).poisson(simulate.image(ions, SHAPE, CENTRE), (count, *SHAPE))
    found = []
    for threads in (1, 3):
        monkeypatch.setattr(scan_run, "thread_count", lambda room, threads=threads: threads)
        scan = vmijax.align(stack, probe, geometry="parallel", **BASIS, **options)
        found.append((scan.coefficients, scan._measured([OUTER])[0].cos2_err))
    np.testing.assert_equal(*found)


def test_threads_keep_the_order_and_read_little_ahead():
    taken, together = [], threading.Barrier(3, timeout=60)

    def square(number):
        together.wait()
        return number**2

    tasks = (taken.append(number) or number for number in range(30))
    for done, result in enumerate(in_threads(square, tasks, 3)):
        assert result == done**2 and len(taken) <= done + 4
    assert done == 29
