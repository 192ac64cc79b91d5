"""The forms that a scan comes in, frames that are no good, and calls that are refused."""

import tracemalloc

import h5py
import numpy as np
import pytest
from scan_scene import CENTRE, OUTER, SHAPE, SVD, assert_same, frames, rings

import vmijax
from vmijax import FitWarning, InputError, simulate
from vmijax._io.series import Series

TRUTHS = [0.3, 0.4, 0.5, 0.6]


@pytest.fixture(scope="module")
def stack():
    return frames(TRUTHS)


@pytest.fixture(scope="module")
def scan(stack):
    return vmijax.invert(stack, **SVD)


def saved(folder, names, arrays):
    for name, array in zip(names, arrays, strict=True):
        np.save(folder / name, array)
    return [folder / f"{name}.npy" for name in names]


def test_every_form_gives_the_same_scan(stack, scan, tmp_path):
    paths = saved(tmp_path, "abcd", stack)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["vmi/andor"] = stack.astype(np.uint16)
    with h5py.File(tmp_path / "run.h5") as file:
        assert_same(scan, vmijax.invert(file["vmi/andor"], **SVD))
    lazy = vmijax.read(tmp_path / "run.h5", dataset="vmi/andor")
    for data in (lazy, list(stack), stack.tolist(), paths, Series([*map(str, paths)])):
        assert_same(scan, vmijax.invert(data, **SVD))


def test_delays_from_names_sort_the_files(stack, scan, tmp_path):
    paths = saved(tmp_path, ["t_-10fs", "t_-2fs", "t_2fs", "t_10fs"], stack)
    named = vmijax.invert(sorted(paths), delays="names", **SVD)
    assert named.delays.tolist() == [-10, -2, 2, 10]
    assert named.sources == tuple(map(str, paths))
    assert_same(scan, named)
    with pytest.raises(InputError, match="would overwrite the input"):
        named.save(paths[0])


def test_files_in_no_order_need_delays_in_their_names(stack, scan, tmp_path):
    paths = saved(tmp_path, ["t1ps", "t2ps", "t10ps", "t20ps"], stack)
    assert_same(scan, vmijax.invert(tmp_path.glob("t*.npy"), delays="names", **SVD))
    for data in (tmp_path.glob("t*.npy"), set(paths)):
        with pytest.raises(InputError, match="Give a list in the order of the scan"):
            vmijax.invert(data, delays=[1, 2, 10, 20], **SVD)


def test_svd_scan_of_hit_lists_finds_a_broad_channel():
    """Hits have no frame, so the basis must stop short of shells that hardly any of them reach."""
    sample = [simulate.Ring(30, 5, axes=simulate.aligned(0.7), probe=simulate.linear_probe(0.1, 4))]
    drawn = [simulate.ions(sample, 5e3, seed=seed) for seed in range(3)]
    drawn.append(simulate.ions(simulate.probe_only(sample), 5e4, seed=9))
    *lists, probe = (vmijax.Hits(*simulate.hits(ions, CENTRE).round().T) for ions in drawn)
    scan = vmijax.align(lists, probe, geometry="parallel", method="svd")
    trace = scan.channel(12, 48)
    assert np.all(np.abs(trace.cos2 - 0.7) < 3.5 * trace.cos2_err) and trace.cos2_err.max() < 0.05


def test_hits_with_a_delay_column_or_one_list_a_delay():
    lists = [simulate.hits(simulate.ions(rings(c), 3e4), CENTRE) for c in (0.6, 0.3)]
    delay = np.repeat([5.0, -1.0], [len(xy) for xy in lists])
    scan = vmijax.invert(vmijax.Hits(*np.concatenate(lists).T, delay), **SVD)
    assert scan.delays.tolist() == [-1, 5]
    trace = scan.channel(*OUTER)
    assert np.all(np.abs(trace.cos2 - [0.3, 0.6]) < 3.5 * trace.cos2_err)
    assert np.all(np.abs(trace.counts - 15_000) < 3.5 * trace.counts_err)
    apart = vmijax.invert([vmijax.Hits(*xy.T) for xy in lists[::-1]], **SVD)
    np.testing.assert_allclose(apart.channel(*OUTER).cos2, trace.cos2, atol=1e-6)


@pytest.mark.parametrize("method", ["svd", "gradient"])
def test_bad_frames_are_marked_and_the_rest_kept(stack, tmp_path, method):
    one_count = np.zeros(SHAPE)
    one_count[5, 5] = 1
    bad = {
        "shape": stack[0, :50],
        "blank": np.zeros(SHAPE),
        "only 1 of": one_count,
        "no pixel": np.full(SHAPE, np.nan),
        "holds 4 frames": stack,
        "truncated": stack[0],
        "no such file": stack[0],
    }
    paths = saved(tmp_path, "abcdefghijk", [*bad.values(), *stack])
    paths[5].write_bytes(paths[5].read_bytes()[:999])
    paths[6].unlink()
    order = [0, 7, 8, 9, 10, 1, 2, 3, 4, 5, 6]
    options = SVD | {"method": method}
    with pytest.warns(FitWarning, match="left out"):
        scan = vmijax.invert([paths[i] for i in order], output=tmp_path / "out.h5", **options)
    marked = np.array(order) < len(bad)
    for cause, reason in zip(bad, np.array(scan.reasons)[marked], strict=True):
        assert cause in reason
    trace = scan.channel(*OUTER)
    assert np.isnan(trace.cos2[marked]).all() and np.isnan(scan.coefficients[marked]).all()
    np.testing.assert_array_equal(scan.converged, ~marked)
    clean = vmijax.invert(stack, **options).channel(*OUTER)
    np.testing.assert_allclose(trace.cos2[~marked], clean.cos2, atol=1e-6)
    assert_same(scan, vmijax.load(tmp_path / "out.h5"))


def test_masked_pixels_may_hold_anything(stack):
    mask = np.zeros(SHAPE, bool)
    mask[30:34, 60:70] = mask[-1, -1] = True
    scan = vmijax.invert(stack, mask=mask, **SVD)
    assert_same(scan, vmijax.invert(np.where(mask, np.inf, stack), **SVD))
    assert_same(scan, vmijax.invert(np.ma.array(stack, mask=[mask] * len(stack)), **SVD))


def test_working_memory_does_not_grow_with_the_frames(stack, tmp_path):
    def peak(repeats):
        np.save(tmp_path / "long.npy", np.tile(stack.astype(np.uint16), (repeats, 1, 1)))
        tracemalloc.start()
        scan = vmijax.invert(vmijax.read(tmp_path / "long.npy"), **SVD)
        kept, highest = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        cos2 = scan.channel(*OUTER).cos2.reshape(repeats, -1)
        np.testing.assert_allclose(cos2, [TRUTHS] * repeats, atol=0.015)
        return highest - kept

    assert peak(500) < 1.5 * peak(50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": [1, 2]}, "4 frames but 2 delays"),
        ({"delays": [1, 2, 3, np.nan]}, "not finite"),
        ({"delays": "soon"}, "list of numbers"),
        ({"delays": "names"}, "no names"),
        ({"sources": "abcd"}, "list of 4 names"),
        ({"channels": (13, 27)}, "pairs of radii"),
        ({"channels": [(27, 13)]}, "smaller radius first"),
        ({"client": 8786}, "Client"),
        ({"output": 3}, "name of a file"),
        ({"mask": np.zeros((3, 3))}, "mask has shape"),
        ({"centre": (500, 3)}, "outside the frame"),
    ],
)
def test_bad_options_are_refused(stack, options, message):
    with pytest.raises(InputError, match=message):
        vmijax.invert(stack, **options)


def test_data_that_make_no_scan_are_refused(stack, tmp_path):
    for data, message in (
        (np.zeros((3, *SHAPE)), "None of the 3 frames can be used.*blank"),
        (stack[:0], "0 frames"),
        ([tmp_path / "a.npy", tmp_path / "b.npy"], "None of the 2 frames can be read.*a.npy"),
        (stack.astype(complex), "real numbers"),
        (stack.transpose(1, 2, 0), r"looks like \(rows, columns, frames\).*moveaxis"),
    ):
        with pytest.raises(InputError, match=message):
            vmijax.invert(data)
    with pytest.raises(InputError, match="delays is for a scan"):
        vmijax.invert(stack[0], delays=[1.0])
    with pytest.raises(InputError, match="one probe serves all"):
        vmijax.align(stack, stack, geometry="parallel")
