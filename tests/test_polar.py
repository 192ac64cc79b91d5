from dataclasses import replace

import numpy as np
import pytest

from vmijax import Basis, Detection, InputError, polar, project, simulate

BASIS = Basis(r_max=24, k_max=12, l_max=4, sigma=1.5)
RADII, ANGLES = np.arange(24) + 0.5, (np.arange(32) + 0.5) * 360 / 32
PROBE = Detection(
    np.array([[1 + 0.1 * k, 0, 0.1 * k, 0, 0.3 - 0.02 * k] for k in range(13)]), 50, 35, BASIS
)
FLAT = np.ones((24, 32))


def cartesian(radii, angles):
    return np.outer(radii, np.sin(np.radians(angles))), np.outer(radii, np.cos(np.radians(angles)))


def design_matrix(angles=ANGLES):
    return polar.basis_functions(BASIS, RADII, angles, PROBE).reshape(13 * 3, -1).T


@pytest.mark.parametrize(
    ("basis", "detection"),
    [
        pytest.param(replace(BASIS, l_max=40), None, id="order 40"),
        pytest.param(BASIS, PROBE, id="radial and oblique"),
        pytest.param(replace(BASIS, odd=True), Detection([1, 0.4, 0.5], 115, -70), id="odd"),
    ],
)
def test_basis_functions_match_project(basis, detection):
    radii, angles = np.r_[0, 1e-3, np.linspace(0.1, 36, 40)], [-20, 0, 77, 160, 230]
    coefficients = np.random.default_rng(0).normal(size=basis.shape)
    image = np.tensordot(coefficients, polar.basis_functions(basis, radii, angles, detection), 2)
    expected = project(coefficients, basis, *cartesian(radii, angles), detection)
    assert np.abs(image - expected).max() < 1e-8 * np.abs(expected).max()


class TestVmiutils:
    """Against the program of the paper's authors: Gaussians of peak 1, and one hemisphere."""

    basis = Basis(r_max=32, k_max=16, l_max=6, sigma=1.2)
    scale = 1.2 * np.sqrt(2 * np.pi) / 2

    @pytest.fixture(params=["uniform", "parallel", "perpendicular"])
    def case(self, request, shared):
        name = request.param
        with np.load(shared / "reference" / "vmiutils.npz") as file:
            omega = 90 if name == "perpendicular" else 0
            probe = Detection(file["probe_coefficients"], omega, 0, self.basis)
            grid = {"radii": file["R"], "angles": np.degrees(file["Theta"])}
            arrays = [file[name + suffix] for suffix in ("", "_image", "_coefficients")]
        return None if name == "uniform" else probe, grid, *arrays

    def test_polar_basis(self, case):
        detection, grid, functions, _, _ = case
        ours = self.scale * polar.basis_functions(self.basis, **grid, detection=detection)
        assert np.abs(ours - functions).max() < 1e-6 * functions.max()

    def test_project(self, case):
        detection, grid, functions, _, _ = case
        spiral = np.arange(32), 7 * np.arange(32) % 32  # every radius and every angle once
        y, z = (points[spiral] for points in cartesian(**grid))
        for k, l in np.ndindex(self.basis.shape):
            unit = np.zeros(self.basis.shape)
            unit[k, l] = self.scale
            error = project(unit, self.basis, y, z, detection) - functions[k, l][spiral]
            assert np.abs(error).max() < 1e-6 * functions.max()

    def test_coefficients(self, case):
        detection, grid, _, image, expected = case
        fit = polar.invert(image, self.basis, **grid, detection=detection)
        tolerance = 1e-8 if detection is None else 1e-7 * np.abs(expected).max()
        assert np.abs(fit.coefficients / self.scale - expected).max() < tolerance


@pytest.mark.parametrize("cutoff", [None, 0.05])
@pytest.mark.parametrize("angles", [ANGLES, [3, 20, 95, 170, 200, 310]], ids=["even", "few"])
def test_svd_is_dense_least_squares_over_the_cells_that_are_left(angles, cutoff):
    rng = np.random.default_rng(1)
    image = rng.normal(5, 1, (24, len(angles)))
    image[rng.random(image.shape) < 0.2] = image[7] = np.nan
    used, design = ~np.isnan(image).ravel(), design_matrix(angles)
    expected = np.linalg.lstsq(design[used], image.ravel()[used], rcond=cutoff)[0]
    fit = polar.invert(image, BASIS, angles=angles, detection=PROBE, cutoff=cutoff)
    np.testing.assert_allclose(fit.coefficients.ravel(), expected, atol=1e-9)
    np.testing.assert_allclose(fit.fitted.ravel(), design @ expected, atol=1e-9)
    assert fit.converged


@pytest.mark.parametrize("positivity", ["none", "projected"])
def test_landweber_takes_the_papers_steps(positivity):
    image, design = np.random.default_rng(2).normal(0.1, 1, FLAT.shape), design_matrix()
    rate, expected = np.linalg.norm(design, 2) ** -2, np.zeros(BASIS.shape)
    for _ in range(30):
        residual = image.ravel() - design @ expected.ravel()
        expected += rate * (residual @ design).reshape(BASIS.shape)
        if positivity == "projected":
            expected[expected[:, 0] < 0] = 0
    fit = polar.invert(
        image, BASIS, detection=PROBE, method="landweber", positivity=positivity, iterations=30
    )
    np.testing.assert_allclose(fit.coefficients, expected, atol=1e-12)
    assert (fit.coefficients[:, 0].min() >= 0) == (positivity == "projected")
    assert not fit.converged


def test_the_recipe_recovers_a_simulated_alignment():
    ring = simulate.Ring(30, 3, axes=simulate.aligned(0.6), probe=simulate.linear_probe(0.3, 2))
    basis, centre, count = Basis(r_max=48, k_max=24, l_max=8, sigma=2.0), (50.3, 52.6), 400_000

    def binned(rings, **options):
        image = simulate.image(simulate.ions(rings, count, **options), (104, 104), centre, axis=20)
        return polar.rebin(image, centre, r_max=48, shape=(48, 64), axis=20)

    probe_image = binned(simulate.probe_only([ring]))
    assert polar.invert(probe_image, basis).beta(30)[:3] == pytest.approx([1, 0, 0.875], abs=0.03)
    probe = polar.invert(probe_image, basis, method="landweber", positivity="projected")
    assert probe.converged
    assert probe.cos2(21, 39) == pytest.approx(1 / 3 + 2 * 0.875 / 15, abs=0.003)
    r = np.linspace(15, 45, 301)
    assert np.trapezoid(probe.speed_distribution(r), r) == pytest.approx(count, rel=0.01)
    assert probe.speed_distribution(r) == pytest.approx(4 * np.pi * r**2 * probe.density(r))

    image = binned([ring], omega=25, alpha=60, seed=1)
    corrected = polar.invert(image, basis, detection=probe.detection(25, 60))
    assert corrected.cos2(21, 39) == pytest.approx(0.6, abs=0.005)
    assert polar.invert(image, basis).cos2(21, 39) > 0.65


def test_what_is_undefined_is_nan():
    fit = polar.invert(-FLAT, BASIS, method="landweber", positivity="projected")
    assert np.isnan(fit.cos2(5, 10))
    assert np.isnan(fit.beta([5, 10])).all()


def test_rebin_has_no_holes_and_keeps_counts_per_pixel():
    binned = polar.rebin(np.full((41, 45), 7), (20.3, 21.8), r_max=18, shape=(64, 256))
    np.testing.assert_allclose(binned, 7)
    image = np.zeros((41, 45))
    image[10:15, 25:31] = 1
    areas = 2 * np.pi * RADII[:20, None] / 32
    binned = polar.rebin(image, (20.3, 21.8), r_max=20, shape=(20, 32))
    assert np.sum(binned * areas) == pytest.approx(30, rel=0.02)


@pytest.mark.parametrize("axis", [0, 30])
def test_rebin_puts_cells_where_the_paper_does(axis):
    right, up = cartesian(RADII, ANGLES + axis)
    for ramp, expected in zip(np.indices((60, 64)), (29.3 - up, 31.8 + right), strict=True):
        error = polar.rebin(ramp, (29.3, 31.8), r_max=24, shape=(24, 32), axis=axis) - expected
        assert np.abs(error).max() < 0.5
        assert abs(error.mean()) < 0.02


def test_rebin_leaves_out_masked_missing_and_off_frame_pixels():
    image, options = np.ones((31, 61)), {"centre": (15, 30), "r_max": 24, "shape": (24, 32)}
    image[:, :25] = image[15, 40] = 1e9
    masked = polar.rebin(image, mask=image > 1, **options)
    y, z = cartesian(RADII, ANGLES)
    assert np.isnan(masked[(y < -7) | (np.abs(z) > 17)]).all()
    np.testing.assert_allclose(masked[(y > -4) & (np.abs(z) < 14)], 1)
    for same in (np.where(image > 1, np.nan, image), np.ma.masked_greater(image, 1)):
        np.testing.assert_array_equal(polar.rebin(same, **options), masked)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"polar_image": np.ones(5)}, "rows and columns"),
        ({"polar_image": FLAT * np.nan}, "No usable cell"),
        ({"polar_image": FLAT * np.inf}, "infinite"),
        ({"polar_image": FLAT * 1j}, "real numbers"),
        ({"basis": None}, "Basis"),
        ({"radii": RADII[1:]}, "23 radii"),
        ({"radii": -RADII}, "distances"),
        ({"angles": ANGLES * np.nan}, "angles"),
        ({"detection": [1, 0, 2]}, "Give a Detection"),
        ({"detection": Detection([1, 0, np.nan])}, "finite"),
        ({"method": "gradient"}, "'svd' or 'landweber'"),
        ({"positivity": "softplus"}, "'none' or 'projected'"),
        ({"positivity": "projected"}, "method='landweber'"),
        ({"cutoff": 2}, "cutoff"),
        ({"method": "landweber", "cutoff": 0.1}, "no cutoff"),
        ({"method": "landweber", "iterations": 0}, "iterations"),
    ],
)
def test_invert_refuses_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        polar.invert(**{"polar_image": FLAT, "basis": BASIS, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centre": (30, 10)}, "outside"),
        ({"centre": None}, "centre"),
        ({"r_max": 0}, "r_max"),
        ({"shape": (8.5, 8)}, "whole numbers"),
        ({"axis": np.nan}, "axis"),
        ({"mask": FLAT.T}, "mask"),
    ],
)
def test_rebin_refuses_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        polar.rebin(FLAT, **{"centre": (12, 16), "r_max": 10, **options})


def test_a_reversed_channel_is_refused():
    with pytest.raises(InputError, match="low < high"):
        polar.invert(FLAT, BASIS).cos2(10, 5)
