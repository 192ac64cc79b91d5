"""One bad frame must not touch the others, and an unusual one must not be taken for bad."""

import numpy as np
import pytest
from scan_scene import CENTRE, OUTER, SHAPE, SVD, frames
from scene import doubted

import vmijax
from vmijax import FitWarning, simulate
from vmijax._results.summary import Summary

ROWS, COLUMNS = np.indices(SHAPE)
FLASH = np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 75) ** 2) / 40)
STRAY = {
    "room light": (100.0 + ROWS, "lit all over"),
    "wash": (COLUMNS / 30, "no mirror image"),
    "discharge": (3e4 * FLASH / FLASH.sum(), "light near row 2., column 7."),
    "streak": (6e4 * (ROWS + COLUMNS == 25), "no mirror image"),
    "spark": (400.0 * ((ROWS // 2 == 19) & (COLUMNS // 2 == 19)), "no mirror image"),
}


@pytest.fixture(scope="module")
def stack():
    return frames(np.linspace(0.35, 0.5, 8))


def lit(stack, kind):
    stack = stack.copy()
    stack[3] += np.random.default_rng(0).poisson(STRAY[kind][0])
    return stack


@pytest.mark.parametrize(("kind", "odd"), [*((kind, False) for kind in STRAY), ("discharge", True)])
def test_the_others_are_as_if_a_spoilt_frame_had_not_been_taken(stack, kind, odd):
    options = {"method": "svd", "channels": [OUTER], "odd": odd}
    with pytest.warns(FitWarning, match=f"Frame 3: left out.*{STRAY[kind][1]}"):
        scan = vmijax.invert(lit(stack, kind), **options)
    without = vmijax.invert(np.delete(stack, 3, axis=0), **options)
    assert scan.converged.tolist() == [index != 3 for index in range(8)]
    for name in ("cos2", "cos2_err"):
        found, wanted = (getattr(each.channel(*OUTER), name) for each in (scan, without))
        np.testing.assert_allclose(np.delete(found, 3), wanted, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_a_scan_with_a_spoilt_frame_resumes(stack, tmp_path):
    first, again = (
        vmijax.invert(lit(stack, "discharge"), output=tmp_path / "scan.h5", **SVD) for _ in range(2)
    )
    assert first.reasons == again.reasons and again.reasons[3]


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize("kind", ["revival", "bright", "new ring", "oriented", "sparse"])
def test_what_ions_can_do_is_not_taken_for_stray_light(stack, kind):
    ring, count = {
        "revival": (simulate.Ring(34, 2, axes=simulate.aligned(0.95)), 3e4),
        "bright": (simulate.Ring(34, 2), 1e6),
        "new ring": (simulate.Ring(43, 1), 1e5),
        "oriented": (simulate.Ring(34, 2, axes=simulate.aligned(0.85, 0.9)), 1e5),
        "sparse": (simulate.Ring(34, 2, axes=simulate.aligned(0.9)), 60),
    }[kind]
    stack = frames([0.4] * 40, 20) if kind == "sparse" else stack.copy()
    stack[3] = simulate.image(simulate.ions([ring], count), SHAPE, CENTRE)
    scan = vmijax.invert(stack, odd=kind == "oriented", centre=CENTRE, **SVD)
    assert scan.converged[3] and not any("light" in reason for reason in scan.reasons)


def test_a_step_in_the_cameras_offset_is_no_light():
    offsets = 100 + 3 * (np.arange(8) > 5)[:, None, None]
    faint = 10 * frames([0.4] * 8, 500)
    scan = vmijax.invert(faint + np.random.default_rng(0).normal(offsets, 1, faint.shape), **SVD)
    assert scan.converged.all()


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
def test_the_flashes_of_a_few_ions_are_no_discharge():
    faint = frames([0.45] * 16, 100)
    faint[3] += np.random.default_rng(0).poisson(100 * FLASH / FLASH.sum())
    photographs = [simulate.photograph(counts, spot=1.0) for counts in faint]
    assert np.flatnonzero(~vmijax.invert(photographs, **SVD).converged).tolist() == [3]


def with_a_dome(stack, heights, centre=CENTRE, width=30):
    dome = np.exp(-((ROWS - centre[0]) ** 2 + (COLUMNS - centre[1]) ** 2) / (2 * width**2))
    return stack + np.random.default_rng(0).poisson(np.multiply.outer(heights, dome))


@pytest.mark.parametrize(
    ("heights", "shape"),
    [
        ([0, 0, 0, 3, 0, 0, 0, 0], {}),
        ([0, 0, 0, 0, 0.7, 0.7, 0.7, 0.7], {}),
        ([0, 0, 0, 1, 0, 0, 0, 0], {}),
        ([0, 0, 0, 10, 10, 0, 0, 0], {"centre": (43, 56)}),
    ],
    ids=["one", "half", "like ions", "bright and off centre"],
)
def test_a_dome_in_some_frames_is_not_taken_from_the_others(heights, shape):
    stack, clean = frames([0.5] * 8, 1e4), np.equal(heights, 0)
    glowing = with_a_dome(stack, heights, **shape)
    scan = doubted("changes from frame to frame", vmijax.invert, glowing)
    found, alone = (each.channel(*OUTER) for each in (scan, vmijax.invert(stack[clean])))
    assert np.all(np.abs(found.cos2[clean] - alone.cos2) < 0.3 * alone.cos2_err)


def test_a_dome_in_one_frame_is_named_though_the_mean_hides_it():
    stack = frames([0.5] * 12, 1e4) + np.random.default_rng(5).poisson(0.3, (12, *SHAPE))
    doubted("frame 3 has the most", vmijax.invert, with_a_dome(stack, 2 * np.eye(12)[3], width=50))


@pytest.mark.parametrize(("count", "ions", "height"), [(8, 1e4, 0.4), (1, 8e4, 3.2)])
def test_a_steady_dome_is_fitted_as_a_background(count, ions, height):
    scan = vmijax.invert(list(with_a_dome(frames([0.5] * count, ions), [height] * count)))
    assert "background_down2" in scan._plan.view.detector.further


@pytest.mark.parametrize("method", ["gradient", "svd"])
def test_a_frames_own_level_makes_up_for_an_error_in_the_shape_of_a_dome(method):
    stack = with_a_dome(frames([0.5] * 6, 3e4), [4] * 6, width=70)
    scan = vmijax.invert(stack, method=method)
    found, alone = scan.channel(*OUTER), vmijax.invert(stack[0], method=method).channel(*OUTER)
    assert 0.5 < found.cos2_err[0] / alone.cos2_err < 1.1
    assert np.all(np.abs(found.cos2 - 0.5) < 3 * found.cos2_err)
    assert scan.background == pytest.approx([4] * 6, abs=0.4)


def oriented(cos1, drift):
    """Frames whose centre moves down by `drift` pixels in all."""
    rows = CENTRE[0] + np.linspace(-0.5, 0.5, len(cos1)) * drift
    sample = ([simulate.Ring(34, 2, axes=simulate.aligned(0.5, each))] for each in cos1)
    drawn = (simulate.ions(rings, 3e4, seed=seed) for seed, rings in enumerate(sample))
    return [simulate.image(a, SHAPE, (row, CENTRE[1])) for a, row in zip(drawn, rows, strict=True)]


def test_a_drift_along_the_axis_does_not_pass_for_orientation():
    doubted("drift along the axis", vmijax.invert, oriented([0.0] * 8, 1.0), odd=True)


def test_an_orientation_that_changes_is_no_drift():
    assert not vmijax.invert(oriented(np.linspace(-0.3, 0.3, 8), 0.0), odd=True).warnings


def test_a_long_table_measures_each_cell_once():
    measured = []

    class Cell(str):
        def __len__(self):
            measured.append(self)
            return super().__len__()

    text = Summary("", {}, [{"frame": Cell(index)} for index in range(200)]).text()
    assert text.endswith("  198\n  199") and len(measured) == 200


@pytest.mark.filterwarnings("ignore::vmijax.FitWarning")
@pytest.mark.parametrize(("radius", "row"), [(34, 45), (37, 48)])
def test_a_revival_is_kept_where_blocks_split_one_lobe_and_not_the_other(radius, row):
    def frame(cos2, seed):
        ions = simulate.ions(
            [simulate.Ring(radius, 1, axes=simulate.aligned(cos2))], 1e5, seed=seed
        )
        return simulate.image(ions, SHAPE, (row, 48))

    scan = vmijax.invert([frame(0.97 if seed == 3 else 0.35, seed) for seed in range(8)], **SVD)
    assert not any("light" in reason for reason in scan.reasons)


def test_a_discharge_is_found_on_the_ring_of_a_bright_frame(stack):
    spark = np.exp(-((ROWS - CENTRE[0] + 32) ** 2 + (COLUMNS - CENTRE[1] - 8) ** 2) / 18)
    stack = stack.copy()
    stack[3] = frames([0.4], 1.2e5)[0] + np.random.default_rng(0).poisson(8e3 * spark / spark.sum())
    assert "no mirror image" in doubted("Frame 3: left out", vmijax.invert, stack, **SVD).reasons[3]
