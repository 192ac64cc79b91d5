"""Which axis counts the frames, and their sum."""

import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal

from vmijax import Hits, InputError, read, sum_frames


def film(count, rows, columns, brightness=3.0):
    """A ring that grows brighter."""
    r = np.hypot(
        *np.ogrid[-0.45 * rows : 0.55 * rows : rows * 1j, -columns / 2 : columns / 2 : columns * 1j]
    )
    ring = np.exp(-((r - 0.3 * min(rows, columns)) ** 2) / 8)
    mean = brightness * np.linspace(1, 1.3, count)[:, None, None] * ring
    return np.random.default_rng(count).poisson(mean).astype("u2")


def write_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["frames"] = array


WRITERS = {
    "a.npy": np.save,
    "a.h5": write_hdf5,
    "a.tif": tifffile.imwrite,
    "a.mat": lambda path, array: scipy.io.savemat(path, {"frames": array}),
}
SHAPES = [(20, 51, 56), (40, 48, 64), (90, 48, 64), (70, 60, 60), (60, 60, 60), (30, 60, 60)]


@pytest.mark.filterwarnings("ignore:.*stored as RGB:DeprecationWarning")
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("axis", [0, 1, 2, -1])
@pytest.mark.parametrize("count", [3, 7])
def test_frame_axis_settles_it(tmp_path, name, axis, count):
    frames = film(count, 18, 22)
    WRITERS[name](tmp_path / name, np.moveaxis(frames, 0, axis))
    assert_array_equal(read(tmp_path / name, frame_axis=axis), frames)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("brightness", [0.05, 30])
def test_frames_at_the_other_end_are_never_misread(tmp_path, name, shape, brightness):
    frames, usual = film(*shape, brightness), 2 * (name == "a.mat")
    WRITERS[name](tmp_path / name, np.moveaxis(frames, 0, usual))
    assert_array_equal(read(tmp_path / name), frames)
    WRITERS[name](tmp_path / name, np.moveaxis(frames, 0, 2 - usual))
    try:
        found = read(tmp_path / name)
    except InputError as error:
        assert "frame_axis=0 or frame_axis=2" in str(error)
    else:
        assert_array_equal(found, frames)


def test_a_frame_axis_without_a_use_is_refused(tmp_path):
    np.save(tmp_path / "stack.npy", film(5, 18, 22))
    np.save(tmp_path / "image.npy", np.eye(20))
    np.savetxt(tmp_path / "image.txt", np.eye(20))
    tifffile.imwrite(tmp_path / "image.tif", np.eye(20))
    for name, axis, words in (
        ("stack.npy", 3, "no axis 3"),
        ("stack.npy", "last", "whole number"),
        ("image.npy", 0, "no use for frame_axis"),
        ("image.txt", 0, "no use for frame_axis"),
        ("image.tif", 2, "no use for frame_axis"),
    ):
        with pytest.raises(InputError, match=words):
            read(tmp_path / name, frame_axis=axis)


def test_sums_do_not_overflow_and_hold_few_frames(tmp_path):
    frames = 65535 - film(200, 64, 64)
    tifffile.imwrite(tmp_path / "a.tif", frames)
    np.save(tmp_path / "b.npy", frames[0])
    expected, stack = frames.sum(axis=0, dtype=np.int64), read(tmp_path / "a.tif")
    tracemalloc.start()
    total = sum_frames(stack)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(total, expected, strict=True)
    assert peak < frames.nbytes / 5
    assert_array_equal(sum_frames(tmp_path.iterdir()), expected + frames[0])
    assert_array_equal(sum_frames(frames), expected)


def test_sums_keep_gaps_and_fractions():
    masked = np.ma.array([[1, 2], [3, 4]], mask=[[1, 0], [0, 0]])
    total = sum_frames([np.ones((2, 2), bool), masked, [[0, np.nan], [0.5, 0]]])
    assert_array_equal(total, [[np.nan, np.nan], [4.5, 5]])


def test_every_kind_of_item_is_added_up_in_any_iterable(tmp_path):
    frames = film(5, 18, 22)
    np.savez(path := tmp_path / "a.npz", shots=frames, other=frames[0])
    items = [[path], iter([read(path, dataset="shots")]), frames.tolist(), (frames, list(frames))]
    assert_array_equal(sum_frames(items, dataset="shots"), 5 * frames.sum(axis=0))
    assert_array_equal(sum_frames(frames[0].tolist()), frames[0])
    hits = sum_frames([[Hits([1], [2])], Hits([3], [4])])
    assert np.concatenate([*hits.chunks()]).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="no use for dataset"):
        sum_frames(frames, dataset="shots")


def test_hit_lists_are_joined(tmp_path):
    for name, rows in {"a.csv": "1,2,5,0\n3,4,9,1", "b.csv": "6,7,5,2"}.items():
        (tmp_path / name).write_text(f"x,y,tof,delay\n{rows}\n")
    hits = sum_frames(sorted(tmp_path.iterdir()), gate=(4, 6))
    assert np.concatenate([*hits.chunks()]).tolist() == [[1, 2], [6, 7]] and not hits.has_delays


def test_what_cannot_be_added_up(tmp_path):
    np.save(path := tmp_path / "a.npy", np.eye(20))
    for data, words in (
        ([], "no frames"),
        ([path, str(path)], "given twice"),
        ([path, np.eye(21)], "one size"),
        ([path, Hits([1], [2])], "mixed"),
        ([path, tmp_path / "b.npy"], "no such file"),
        (5, "rows and columns"),
    ):
        with pytest.raises(InputError, match=words):
            sum_frames(data)
