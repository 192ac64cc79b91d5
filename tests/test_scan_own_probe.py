"""A scan with no probe image, against ions that were drawn one by one."""

import json

import numpy as np
import pytest

import vmijax
from vmijax import FitWarning, InputError, simulate
from vmijax._cli.main import main

DELAYS = np.arange(-3.0, 9.0)
TRUTH = np.r_[[1 / 3] * 3, 0.5, 0.65, 0.6, 0.45, 0.3, 0.2, 0.25, 0.4, 0.55]
WINDOW, PROBE = (12.0, 32.0), simulate.linear_probe(0.3, 2)
BETA_2 = 0.7 * (2 / 3) / (0.3 + 0.7 / 3)
ANGLES = {
    "parallel": {"geometry": "parallel"},
    "perpendicular": {"geometry": "perpendicular"},
    "oblique": {"omega": 50, "alpha": 35},
}
OPTIONS = {"delays": DELAYS, "channels": [WINDOW], "r_max": 34, "k_max": 22, "l_max": 10}


def stack_of(rings_at, geometry, count, truth=TRUTH):
    angles = ANGLES[geometry]
    drawn = (simulate.ions(rings_at(cos2), count, seed=i, **angles) for i, cos2 in enumerate(truth))
    return np.array([simulate.image(ions, (72, 74), (35.3, 36.6)) for ions in drawn])


def record(geometry, count=3e4, truth=TRUTH, width=2.5, axes=simulate.aligned):
    def rings(cos2):
        return [simulate.Ring(22, width, axes=axes(cos2), probe=PROBE)]

    return stack_of(rings, geometry, count, truth)


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        ("perpendicular", {}),
        ("perpendicular", {"isotropic": (-3, -1), "method": "svd"}),
        ("parallel", {"isotropic": (-np.inf, -1)}),
        ("oblique", {"isotropic": (-3, -1), "method": "svd"}),
    ],
    ids=str,
)
def test_the_frames_give_the_probe_and_the_true_trace(geometry, options):
    scan = vmijax.align(record(geometry), **ANGLES[geometry], **OPTIONS, **options)
    trace, probe = scan.channel(*WINDOW), scan.probe
    miss, covariance = trace.cos2 - TRUTH, trace.covariance("cos2")
    assert np.abs(miss).max() < 0.015
    assert 0.15 < miss @ np.linalg.solve(covariance, miss) / len(miss) < 2.5
    np.testing.assert_allclose(np.diag(covariance), trace.cos2_err**2)
    assert covariance[4, 5] == pytest.approx(np.prod(trace.cos2_probe_err[4:6]), rel=0.25)
    assert covariance[0, 5] == pytest.approx(0, abs=1e-7) or "isotropic" not in options
    k = np.abs(probe.radii - 22).argmin()
    error = np.sqrt(np.diag(probe.covariance)).reshape(len(probe.radii), -1)[k, 0]
    assert abs(probe.beta[k, 1] - BETA_2) < 3 * error < 0.4


def perpendicular(rings_at, count):
    stack = stack_of(rings_at, "perpendicular", count)
    options = {"method": "svd", "r_max": 34, "k_max": 22, "l_max": 12, "rim": None}
    return vmijax.align(stack, geometry="perpendicular", **options)


def test_a_sharp_probe_makes_no_channel_of_the_inside_of_a_ring():
    def rings(cos2):
        probe = simulate.linear_probe(0.05, 8)
        return [simulate.Ring(25, 2.2, axes=simulate.aligned(cos2), probe=probe)]

    (trace,) = perpendicular(rings, 3e4).channels()
    assert np.all(np.abs(trace.cos2 - TRUTH) < np.minimum(4 * trace.cos2_err, 0.02))


def test_a_true_inner_channel_keeps_its_own_probe():
    def rings(cos2):
        inner, outer = simulate.linear_probe(0.6, 2), simulate.linear_probe(0.1, 4)
        return [
            simulate.Ring(12, 2.0, axes=simulate.aligned(cos2 / 2 + 0.25), probe=inner),
            simulate.Ring(26, 2.0, axes=simulate.aligned(cos2), probe=outer),
        ]

    traces = perpendicular(rings, 1e5).channels()
    for trace, truth in zip(traces, (TRUTH / 2 + 0.25, TRUTH), strict=True):
        assert np.all(np.abs(trace.cos2 - truth) < np.minimum(4 * trace.cos2_err, 0.02))


def test_a_slope_across_a_channel_is_warned_of():
    def axes(cos2):
        curve = simulate.aligned(cos2)
        return lambda c, s: curve(c) ** np.clip(1 + 0.25 * s, 0, 2)

    stack = record("perpendicular", 1e5, width=3.5, axes=axes)
    with pytest.warns(FitWarning):
        scan = vmijax.align(stack, geometry="perpendicular", method="svd", **OPTIONS)
    assert any("slopes across a channel" in message for message in scan.warnings)


def test_aligned_frames_among_the_isotropic_ones_are_warned_of():
    options = OPTIONS | {"geometry": "parallel", "isotropic": (-3, 1), "method": "svd"}
    scan = vmijax.align(record("parallel"), **options)
    with pytest.warns(FitWarning, match="not unaligned at all the isotropic delays"):
        scan.channel(*WINDOW)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_a_perpendicular_scan_with_no_alignment_is_refused():
    stack = record("perpendicular", 5e3, [1 / 3] * len(DELAYS))
    with pytest.raises(InputError, match=r"do not determine .* isotropic sample as probe"):
        vmijax.align(stack, geometry="perpendicular", **OPTIONS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"geometry": "parallel"}, r"isotropic=\(low, high\)"),
        ({"isotropic": (20, 30)}, "they run from -3 to 8"),
        ({"isotropic": 3}, "give two delays"),
        ({"isotropic": (-3, -1), "delays": None}, "Give delays"),
        ({"isotropic": (-3, -1), "probe": np.ones((30, 30))}, "scan with no probe"),
        ({"probe_odd": True}, "odd orders"),
        ({"probe_l_max": 0}, "use invert"),
        ({"probe_axis": 3.0}, "there is none"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        vmijax.align(np.ones((12, 30, 30)), **(OPTIONS | {"geometry": "perpendicular"} | options))


def test_the_command_line_gives_the_trace_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VMIJAX_CACHE", "")
    np.save("scan.npy", record("parallel"))
    command = "align scan.npy --geometry parallel --method svd --channel 12:32 -o scan.h5 --json"
    words = [*command.split(), "--delays", ",".join(map(str, DELAYS)), "--isotropic"]
    for _ in range(2):
        assert main([*words, "-3:-1"]) == 0
        found = json.loads(capsys.readouterr().out)["frames"]
        np.testing.assert_allclose([f["channels"][0]["cos2"] for f in found], TRUTH, atol=0.015)
    assert main([*words, "-3:-2"]) == 2
    assert "another isotropic" in capsys.readouterr().err


def test_a_parallel_scan_that_is_declared_perpendicular_is_warned_of():
    with pytest.warns(FitWarning, match="comes out flat"):
        vmijax.align(record("parallel"), geometry="perpendicular")


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_a_channel_that_the_isotropic_frames_lack_is_judged_by_a_frame_that_has_it():
    def rings(cos2):
        radii = (26, 12) if cos2 > 0.34 else (26,)
        return [simulate.Ring(r, 1.5, axes=simulate.aligned(cos2), probe=PROBE) for r in radii]

    stack = stack_of(rings, "parallel", 3e4)
    scan = vmijax.align(stack, geometry="parallel", delays=DELAYS, isotropic=(-3, -1))
    late = scan.channel(7, 17)
    assert "do not determine the detection function near r = 1" in scan.warnings[0]
    assert late.counts.max() > 1e4 and f"({late.counts.max():.3g} +- " in late.warnings[0]


def test_a_channel_that_appears_beyond_does_not_spoil_a_model_of_the_counts():
    def ions(radius, cos2, count, seed):
        ring = simulate.Ring(radius, 1.5, axes=simulate.aligned(cos2), probe=PROBE)
        return simulate.ions([ring], count, geometry="perpendicular", seed=300 + seed)

    frames = (
        np.vstack([ions(13, 0.45, 1e5, 2 * i), ions(26, cos2, 1e4 + 1e6 * (i % 2), 2 * i + 1)])
        for i, cos2 in enumerate(TRUTH)
    )
    stack = [simulate.image(each, (72, 74), (35.3, 36.6)) for each in frames]
    scan = vmijax.align(stack, geometry="perpendicular", **OPTIONS | {"channels": [(7, 19)]})
    steady = scan.refit(lambda p, delays: {"counts": p["ions"]}, {"ions": 1e4})
    assert steady.misfit < 2.5


def weakly_aligned(seed):
    def frame(index, cos2):
        ring = simulate.Ring(
            26, 1.5, axes=simulate.aligned(cos2), probe=simulate.linear_probe(0.2, 2)
        )
        ions = simulate.ions([ring], 1e4, geometry="perpendicular", seed=20 * seed + index)
        return simulate.image(ions, (72, 72), (35.3, 36.1))

    return [frame(*each) for each in enumerate(np.linspace(1 / 3, 0.4, 12))]


@pytest.mark.parametrize("seed", [6, 10])
def test_the_noise_of_a_loose_probe_is_not_blamed_on_the_geometry(seed):
    assert not vmijax.align(weakly_aligned(seed), geometry="perpendicular").warnings


def test_a_probe_too_loose_for_linear_error_bars_says_so():
    with pytest.warns(FitWarning, match="do not determine the detection function near r = 2"):
        vmijax.align(weakly_aligned(12), geometry="perpendicular")
