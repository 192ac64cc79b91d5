"""HDF5 data that lie elsewhere or are in use, MATLAB structs, PImMS shots, and other formats."""

import errno
import os
import pickle
import struct
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal

from vmijax import InputError, read
from vmijax._io import pimms
from vmijax._sources import reading

FRAMES = np.random.default_rng(0).integers(0, 200, (3, 18, 22), dtype=np.uint16)
IMAGE = FRAMES[0]


@pytest.fixture
def master(tmp_path):
    """Not in the working folder, and beside here.h5."""
    with h5py.File(tmp_path / "here.h5", "w") as file:
        file["data"] = IMAGE
    return tmp_path / "master.h5"


def write_virtual(path, *sources):
    layout = h5py.VirtualLayout((len(sources), *IMAGE.shape), "u2")
    for index, source in enumerate(sources):
        layout[index] = h5py.VirtualSource(*source, IMAGE.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("frames", layout)


def test_a_virtual_dataset_needs_all_its_sources(master):
    write_virtual(master, ("here.h5", "data"), ("/moved/since/here.h5", "data"))
    assert_array_equal(read(master), [IMAGE, IMAGE])
    write_virtual(master.with_name("inner.h5"), ("absent.h5", "data"))
    for source, named in (
        (("absent.h5", "data"), r"absent\.h5"),
        (("here.h5", "other"), "other in here"),
        (("inner.h5", "frames"), r"absent\.h5"),
    ):
        write_virtual(master, ("here.h5", "data"), source)
        with pytest.raises(InputError, match=f"takes its data from {named}"):
            read(master)


@pytest.mark.parametrize("rows", [..., slice(0, 20), slice(0, h5py.h5s.UNLIMITED)], ids=str)
def test_a_source_that_is_shorter_than_it_was_meant_to_be(master, rows):
    layout = h5py.VirtualLayout((20, 22), "u2", maxshape=(None, 22))
    source = h5py.VirtualSource("here.h5", "data", (20, 22), maxshape=(None, 22))
    layout[rows] = source if rows is ... else source[rows]
    with h5py.File(master, "w") as file:
        file.create_virtual_dataset("image", layout)
    if rows == slice(0, h5py.h5s.UNLIMITED):
        assert_array_equal(read(master), IMAGE)
    else:
        with pytest.raises(InputError, match=r"only the shape \(18, 22\)"):
            read(master)


def test_links_are_followed_once_and_a_broken_one_is_named(master):
    with h5py.File(master, "w") as file:
        file["entry/image"] = h5py.ExternalLink("here.h5", "data")
        file["entry/loop"], file["alias"] = h5py.SoftLink("/"), h5py.SoftLink("/entry/image")
    assert_array_equal(read(master), IMAGE)
    master.with_name("here.h5").unlink()
    for dataset in (None, "entry", "entry/image"):
        with pytest.raises(InputError, match=r"here\.h5, which is missing"):
            read(master, dataset=dataset)
    with h5py.File(master, "a") as file:
        file["mask"] = IMAGE
    with pytest.raises(InputError, match=r"mask.*a link to what is missing"):
        read(master)


def test_raw_storage_beside_the_file(master):
    IMAGE.tofile(master.with_name("pixels.raw"))
    with h5py.File(master, "w") as file:
        file.create_dataset("image", IMAGE.shape, "u2", external="pixels.raw")
    assert_array_equal(read(master), IMAGE)
    master.with_name("pixels.raw").unlink()
    with pytest.raises(InputError, match=r"pixels\.raw, which is missing"):
        read(master)


def test_a_filter_that_is_not_installed(master):
    with h5py.File(master, "w") as file:
        options = {"chunks": FRAMES.shape, "compression": 32999, "allow_unknown_filter": True}
        data = file.create_dataset("frames", FRAMES.shape, "u2", **options)
        data.id.write_direct_chunk((0, 0, 0), bytes(64))
    with pytest.raises(InputError, match=r"filter 32999.*hdf5plugin"):
        read(master)


@pytest.mark.parametrize("size", [512, 4096, 2**17])
def test_a_user_block(master, size):
    with h5py.File(master, "w", userblock_size=size) as file:
        file["image"], file["roi"] = IMAGE, np.eye(2)
    assert_array_equal(read(master), IMAGE)


def test_an_image_that_was_written_in_part_is_in_doubt(master):
    with h5py.File(master, "w") as file:
        file.create_dataset("image", IMAGE.shape, "u2", chunks=(4, 22))[:8] = IMAGE[:8]
    with pytest.warns(UserWarning, match="never written"):
        read(master)


@pytest.mark.parametrize(
    ("dtype", "fill", "declared"),
    [("i2", -1, False), ("u2", 65535, False), ("f4", 9.97e36, False), ("u2", 999, True)],
)
@pytest.mark.parametrize("array", [IMAGE, FRAMES], ids=["image", "stack"])
def test_a_fill_value_is_missing_data(master, dtype, fill, declared, array):
    with h5py.File(master, "w") as file:
        data = file.create_dataset("a", array.shape, dtype, fillvalue=0 if declared else fill)
        data[..., :15] = array[..., :15]
        if declared:
            data.attrs["_FillValue"] = data[..., 15:] = fill
    with pytest.warns(UserWarning, match="fill value"):
        assert_array_equal(read(master), np.where(np.arange(22) < 15, array, np.nan))


@pytest.mark.parametrize("declared", ["-999", np.bytes_("-999.0")])
def test_a_fill_value_may_be_declared_as_text(master, declared):
    lacking = np.arange(22) >= 15
    with h5py.File(master, "w") as file:
        file["a"] = np.where(lacking, -999, IMAGE.astype("i4"))
        file["a"].attrs.update({"missing_value": declared, "_FillValue": "unknown"})
    with pytest.warns(UserWarning, match="fill value"):
        assert_array_equal(read(master), np.where(lacking, np.nan, IMAGE))


@pytest.mark.parametrize("fill", [0, 7, 65535])
def test_a_fill_value_takes_no_measured_pixel(master, fill):
    image = IMAGE % 10
    with h5py.File(master, "w") as file:
        file.create_dataset("a", data=image, fillvalue=fill).attrs["_FillValue"] = 0
        file["a"].attrs["missing_value"] = 3 - 2**16  # which uint16 would wrap to 3
    assert_array_equal(read(master), image, strict=True)


def test_unwritten_frames_that_are_not_blank_are_in_doubt(master):
    with h5py.File(master, "w") as file:
        file.create_dataset("a", FRAMES.shape, "u2", chunks=(1, 18, 22), fillvalue=100)[0] = IMAGE
    with pytest.warns(UserWarning, match="never written"):
        read(master)


@pytest.mark.parametrize(
    ("key", "shown"), [("#1/image", "#1/image"), ("Lauf_ü/größe".encode("latin1"), "Lauf_ü/größe")]
)
def test_no_name_is_passed_over(master, key, shown):
    with h5py.File(master, "w") as file:
        file[key] = FRAMES
    for dataset in (None, shown):
        assert_array_equal(read(master, dataset=dataset), FRAMES)


def test_a_field_of_a_struct_in_matlabs_hdf5(master):
    with h5py.File(master, "w", userblock_size=512) as file:
        file["res/image"] = file["#refs#/a"] = IMAGE.T
    with master.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for dataset in (None, "res.image", "res/image"):
        assert_array_equal(read(master, dataset=dataset), IMAGE)


def test_arrays_appended_to_one_npy_are_not_cut_to_the_first(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        for frame in FRAMES:
            np.save(file, frame)
    with pytest.raises(InputError, match="several arrays"):
        read(tmp_path / "a.npy")


def test_packed_values_are_in_doubt(master):
    with h5py.File(master, "w") as file:
        file.create_dataset("image", data=IMAGE).attrs["add_offset"] = 100.0
    with pytest.warns(UserWarning, match="add_offset"):
        read(master)


@pytest.mark.parametrize(("libver", "swmr"), [(None, False), ("latest", False), ("latest", True)])
def test_a_file_that_its_writer_still_holds(master, libver, swmr):
    code = (
        f"import h5py, numpy, sys; file = h5py.File(sys.argv[1], 'w', libver={libver!r})\n"
        f"file['image'] = numpy.eye(40)\nif {swmr}: file.swmr_mode = True\n"
        "file.flush(); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, master], **pipes) as writer:
        writer.stdout.readline()
        if libver and not swmr:
            with pytest.raises(InputError, match="held open by a program"):
                read(master)
        else:
            with pytest.warns(UserWarning, match="still open for writing"):
                assert_array_equal(read(master), np.eye(40))


def test_matlab_structs_and_cells(tmp_path):
    path, cell = tmp_path / "a.mat", np.empty(2, object)
    scipy.io.savemat(path, {"res": {"image": IMAGE, "info": {"roi": np.eye(2), "by": "me"}}})
    for dataset in (None, "res", "res/image", "res.image"):
        assert_array_equal(read(path, dataset=dataset), IMAGE, strict=True)
    cell[:] = [IMAGE, {"scan": np.dstack(FRAMES)}]
    scipy.io.savemat(path, {"runs": cell, "ions": {"x": [1.0, 2, 3], "y": [4.0, 5, 6]}})
    assert_array_equal(pickle.loads(pickle.dumps(read(path, dataset="runs{2}.scan"))), FRAMES)
    assert next(read(path, dataset="ions").chunks()).tolist() == [[1, 4], [2, 5], [3, 6]]
    with pytest.raises(InputError, match=r"ions \(hits\), runs/1 \(18, 22\), runs/2/scan"):
        read(path)
    scipy.io.savemat(path, {"res": {"image": 1j * IMAGE}})
    with pytest.raises(InputError, match="complex"):
        read(path)


def test_pimms_shots(tmp_path, monkeypatch):
    monkeypatch.setattr(pimms, "CHUNK", 16)
    rows, path = FRAMES.reshape(-1, 3), tmp_path / "run.bin"
    shots = np.split(rows, [0, 0, 5, 5, *range(9, len(rows), 7)])
    content = b"".join(struct.pack("<ii", *shot.shape) + shot.tobytes() for shot in shots)
    path.write_bytes(content)

    def positions(**options):
        return np.concatenate([*read(path, **options).chunks()])

    assert_array_equal(positions(), rows[:, :2])
    assert_array_equal(positions(gate=(0, 99)), rows[rows[:, 2] < 100, :2])
    assert_array_equal(positions(gate=("shot", 0, 4)), rows[:9, :2])
    with pytest.raises(InputError, match="PImMS file, with no use for dtype"):
        read(path, hits=True, dtype="u2")
    path.write_bytes(content[:-1])
    with pytest.raises(InputError, match=f"ends within shot {len(shots) - 1}"):
        positions()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (pickle.dumps(IMAGE), "pickle"),
        (b"\x0e\x03\x13\x01" + bytes(99), "HDF4"),
        (b"\x00\x05\x16\x07" + bytes(99), "macOS"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "git lfs pull"),
    ],
    ids=["pickle", "HDF4", "AppleDouble", "pointer"],
)
def test_a_sound_file_of_another_format_is_named(tmp_path, content, words):
    (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    "error", [MemoryError(), ImportError("x"), OSError(errno.EMFILE, os.strerror(errno.EMFILE))]
)
def test_a_fault_of_the_machine_is_not_blamed_on_the_file(error):
    with pytest.raises(InputError, match="cannot be read") as caught, reading("a.tif"):
        raise error
    assert "corrupt" not in str(caught.value)


def test_reading_leaves_the_warning_filters_alone(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE)
    np.savetxt(tmp_path / "a.txt", IMAGE)
    before = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        images = list(pool.map(read, [tmp_path / "a.tif", tmp_path / "a.txt"] * 30))
    assert_array_equal(images, [IMAGE] * 60)
    assert warnings.filters == before
