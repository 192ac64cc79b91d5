"""What is found in a frame before any fit. The truth is what the test put there."""

import warnings

import numpy as np
import pytest
from scene import CENTRE, SHAPE, draw, pair, plain

import vmijax
from vmijax import simulate
from vmijax._data.flaws import Flaws
from vmijax._data.frame import Frame
from vmijax._first_look.first_view import Exposure, Placement, first_views
from vmijax._first_look.mirror_line import choose_axes
from vmijax._fitting.resolution import choose_basis
from vmijax._options.settings import Settings
from vmijax._results.peaks import find_ranges

ROWS, COLUMNS = np.indices(SHAPE)


def look(image, **placement):
    exposure = Exposure(Frame(np.asarray(image, float)), Placement(**placement))
    return first_views([exposure], Settings())[0]


def centre_of(view):
    return view.detector.row, view.detector.column


def dark(level):
    return np.random.default_rng(1).poisson(level)


def ring(radius, width, beta=1.0, share=1.0):
    return simulate.Ring(radius, width, share, simulate.anisotropy({2: beta}))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["counted", "photographed", "perpendicular", "oriented", "sparse"])
def test_a_sound_image_has_no_flaws(kind, seed):
    image = {
        "counted": lambda: draw([ring(50, 0.6, -1), ring(44, 3)], 1e5, seed),
        "photographed": lambda: simulate.photograph(draw([ring(30, 8)], 2e4, seed), seed=seed),
        "perpendicular": lambda: pair("perpendicular", 1e5, seed)[0],
        "oriented": lambda: draw(
            [simulate.Ring(45, 2, axes=simulate.aligned(0.85, 0.5))], 1e5, seed
        ),
        "sparse": lambda: draw([ring(40, 8)], 1e3, seed),
    }[kind]()
    view = look(image)
    assert view.frame.flaws == Flaws()
    assert centre_of(view) == pytest.approx(CENTRE, abs=2.5 if kind == "sparse" else 1)


@pytest.mark.parametrize("middle", [(70, 64), CENTRE], ids=["off centre", "concentric"])
def test_rim_is_found_and_does_not_take_the_centre(middle):
    live = np.hypot(ROWS - middle[0], COLUMNS - middle[1]) < 60
    view = look(live * draw([ring(25, 6)], 4e4) + dark(3.0 * live))
    assert view.frame.flaws.rim == pytest.approx((*middle, 60), abs=0.7)
    assert centre_of(view) == pytest.approx(CENTRE, abs=0.6)
    assert view.detector.background == pytest.approx(3, rel=0.03)
    assert not view.frame.used[~live].any() and view.frame.used[live].mean() > 0.9


def test_rim_that_is_not_round():
    live = (ROWS - 68.0) ** 6 + (COLUMNS - 74.0) ** 6 < 52.0**6
    view = look(live * draw([ring(25, 2)], 1e5) + dark(3.0 * live))
    assert view.frame.used[~live].mean() < 0.01 and view.frame.used[live].mean() > 0.8


def test_saturation_is_found_at_a_few_counts():
    image = draw([ring(46, 4, -0.5), ring(29, 2, 2), ring(18, 0.7, 0)], 5e4)
    assert look(np.minimum(image, 12)).frame.flaws.saturation == 12


def test_bad_lines_are_found_and_do_not_take_the_centre():
    level = np.full(SHAPE, 0.05)
    level[9], level[:, -6:] = 8.0, 1.0
    image = draw([ring(30, 3)], 5e4) + dark(level)
    image[:, 58] = 0
    view = look(image)
    assert view.frame.flaws.lines == "row 9 and columns 58, 134-139"
    assert centre_of(view) == pytest.approx(CENTRE, abs=0.3)


def test_faint_row_is_found_where_it_touches_a_bright_ring():
    level = np.zeros(SHAPE)
    level[round(CENTRE[0]) + 13] = 30.0
    view = look(draw([ring(12, 0.7, 1.5), ring(19, 0.7, 1.2)], 2e5) + dark(level))
    assert view.frame.flaws.lines == f"row {round(CENTRE[0]) + 13}"


@pytest.mark.parametrize("place", [(30, 70), (80, 95)], ids=["on the axis", "off it"])
@pytest.mark.parametrize("factor", [0, 20], ids=["dead", "hot"])
def test_patch_is_covered_and_little_else(place, factor):
    patch = np.hypot(ROWS - place[0], COLUMNS - place[1]) < 4
    image = plain()
    view = look(np.where(patch, dark(factor * image), image))
    assert not view.frame.used[patch].any()
    assert view.frame.flaws.blemishes < 8 * patch.sum()


def test_sloping_and_curved_background_is_no_signal():
    level = 6 * np.exp(-((ROWS - 30) ** 2 + (COLUMNS - 100) ** 2) / (2 * 130**2))
    view = look(draw([ring(25, 1.5)], 1e5) + dark(level))
    assert choose_basis([view], Settings(), False).r_max < 45
    found = view.detector.stray(*view.frame.grid)
    np.testing.assert_allclose(found[40:90, 45:95], level[40:90, 45:95], rtol=0.04)


def test_spot_is_left_out_but_a_small_ring_is_not():
    at_rest, small = (draw([ring(48, 3), ring(r, 1, 0, 0.05)], 2e5) for r in (0, 4))
    flaws = look(at_rest).frame.flaws
    assert 3 < flaws.spot < 7
    assert flaws.spot_counts == pytest.approx(2e5 * 0.05 / 1.05, rel=0.05)
    assert look(small).frame.flaws.spot is None


@pytest.mark.parametrize(
    ("rows", "columns"),
    [(slice(None), slice(70, None)), (slice(66), slice(None)), (slice(64, None), slice(70, None))],
    ids=["right", "top", "quarter"],
)
def test_part_of_an_image_has_the_centre_and_basis_of_the_whole(rows, columns):
    image = plain()
    part, whole = look(image[rows, columns]), look(image)
    expected = CENTRE[0] - (rows.start or 0), CENTRE[1] - (columns.start or 0)
    assert centre_of(part) == pytest.approx(expected, abs=1)
    bases = [choose_basis([view], Settings(), False) for view in (part, whole)]
    assert bases[0].sigma <= 1.5 * bases[1].sigma and 6 <= bases[0].l_max <= bases[1].l_max + 4


def test_no_order_that_the_pixels_cannot_show():
    image = draw([ring(30, 10, -0.5), ring(50, 12)], 3e5) * (1 + COLUMNS / 700)
    binned = image[:132, :138].reshape(22, 6, 23, 6).mean(axis=(1, 3))
    assert choose_basis([look(binned)], Settings(), False).l_max <= 16


@pytest.mark.parametrize("axis", [0, 90, -63])
@pytest.mark.parametrize(("width", "beta"), [(0.7, 1.5), (0.7, -0.8), (7, 1.0)])
def test_axis_is_the_right_mirror_line(width, beta, axis):
    view = look(draw([ring(40, width, beta)], 1e5, axis=axis), axis="auto")
    assert choose_axes([view], [True])[0].detector.axis == pytest.approx(axis, abs=1.5)


def test_isotropic_image_takes_the_axis_of_the_other():
    images = draw([ring(40, 3, 0)], 5e4), draw([ring(40, 3)], 5e4, axis=70)
    views = choose_axes([look(image, axis="auto") for image in images], [True, True])
    assert [view.detector.axis for view in views] == pytest.approx([70, 70], abs=1.5)


def lines(r, *peaks):
    return sum(height * np.exp(-((r - at) ** 2) / (2 * width**2)) for at, width, height in peaks)


def test_close_lines_part_at_the_valley():
    r = np.arange(0, 80, 0.25)
    (_, first), (second, _) = find_ranges(r, lines(r, (60.1, 0.7, 1), (63.1, 0.7, 1)), 0 * r + 0.01)
    assert first == second == pytest.approx(61.6, abs=0.051)


def test_peaks_on_a_continuum_get_a_channel_each():
    r = np.arange(0, 200, 0.5)
    speed = lines(r, (100, 60, 1), *((at, 3, 0.2) for at in (80, 95, 110, 125)))
    assert len(find_ranges(r, speed, 0 * r + 0.01)) == 4
    assert len(find_ranges(r, speed, 0 * r + 0.05)) == 1


def test_a_faint_peak_is_a_channel_unless_a_bright_one_could_have_made_it():
    r = np.arange(0, 100, 0.25)
    speed = lines(r, (20, 1, 0.01), (50, 1, 1), (80, 1, 0.01))
    assert [low < 80 < high for low, high in find_ranges(r, speed, 0 * r + 1e-4)] == [False, True]
    assert len(find_ranges(r, speed, 0 * r + 1e-4, whole=70)) == 1


def test_a_faint_outer_ring_is_a_channel_but_a_faint_disc_is_not():
    bright = draw([ring(22, 1.5)], 2e6)
    assert len(vmijax.invert(bright + draw([ring(52, 1.5)], 1e4, 1)).channels()) == 2
    disc = dark(4.0 * (np.hypot(ROWS - 66, COLUMNS - 73) < 58))
    with warnings.catch_warnings(action="ignore", category=vmijax.FitWarning):
        assert len(vmijax.invert(bright + disc, rim=None).channels()) == 1


@pytest.mark.parametrize("half", [44, 50])
def test_a_sharp_ring_that_the_frame_cuts_shows_no_high_orders(half):
    image = draw([ring(56, 1.0, 0.2)], 1e6)[64 - half : 65 + half]
    view = look(image, centre=(half + 0.3, CENTRE[1]))
    assert choose_basis([view], Settings(), sines=False).l_max <= 6


def test_rise_towards_the_last_pixels_is_no_channel():
    r = np.arange(0, 100, 0.5)
    speed = np.where(r < 90, lines(r, (40, 2, 1), (92, 4, 0.5)), np.nan)
    assert len(find_ranges(r, speed, 0 * r + 0.01)) == 1


def test_a_curved_background_has_its_error():
    """Its level at the centre is extrapolated from the pixels beyond the rings."""
    rows, columns = np.indices((132, 140))
    dome = 30 - 15 * ((rows - 64.3) ** 2 + (columns - 70.6) ** 2) / 95**2 + 0.02 * (rows - 64.3)
    ring, rng = simulate.Ring(38, 2.5, axes=simulate.aligned(0.6)), np.random.default_rng(0)
    pulls = []
    for seed in range(8):
        fit = vmijax.invert(draw([ring], 1e5, seed) + rng.poisson(dome), efficiency="uniform")
        pulls.append((fit.background - 30) / fit.background_err)
    assert "background_down2" in fit.parameters.detector
    assert 0.4 < np.sqrt(np.mean(np.square(pulls))) < 1.7
