"""One bad frame must not touch the others, and an unusual one must not be taken for bad."""

import numpy as np
import pytest
from scan_scene import CENTRE, OUTER, SHAPE, SVD, frames

import vmijax
from vmijax import FitWarning, simulate
from vmijax._results.summary import Summary

ROWS, COLUMNS = np.indices(SHAPE)
FLASH = np.exp(-((ROWS - 20) ** 2 + (COLUMNS - 75) ** 2) / 40)
STRAY = {
    "room light": (100.0 + ROWS, "lit all over"),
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


def test_a_long_table_measures_each_cell_once():
    measured = []

    class Cell(str):
        def __len__(self):
            measured.append(self)
            return super().__len__()

    text = Summary("", {}, [{"frame": Cell(index)} for index in range(200)]).text()
    assert text.endswith("  198\n  199") and len(measured) == 200
