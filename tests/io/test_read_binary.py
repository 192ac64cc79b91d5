"""Images and stacks in binary formats."""

import io
import pickle
import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from vmijax import _limits
from vmijax._errors import InputError
from vmijax._io.read import read
from vmijax._sources import Stack

FRAMES = np.random.default_rng(0).integers(0, 65536, (5, 18, 22), dtype=np.uint16)
IMAGE = FRAMES[0]
BYTES = IMAGE.astype(np.uint8)
SHARED = Path(__file__).resolve().parents[3] / "shared" / "images"


def write_hdf5(path, array, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("vmi/andor", data=array, **options)
        file["vmi/delays"], file["note"] = np.arange(5.0), "text"


def frames_last(array):
    return np.moveaxis(array, 0, -1) if array.ndim == 3 else array


def write_matlab73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["im"] = frames_last(array).T
        file["im"].attrs["MATLAB_class"] = np.bytes_("uint16")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_fits(path, array):
    fits = pytest.importorskip("astropy.io.fits")
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(array)]).writeto(path)


def write_pillow(path, array, **options):
    first, *rest = map(Image.fromarray, array.reshape(-1, *array.shape[-2:]))
    first.save(path, save_all=True, append_images=rest, **options)


WRITERS = {
    "plain.npy": np.save,
    "swapped.npy": lambda p, a: np.save(p, a.astype(">u2")),
    "fortran.npy": lambda p, a: np.save(p, np.asfortranarray(a)),
    "padded.npy": lambda p, a: np.save(p, a[None, ..., None]),
    "rgb.npy": lambda p, a: np.save(p, np.stack([a] * 3, -1)),
    "plain.npz": lambda p, a: np.savez(p, a, x=np.arange(22), y=np.arange(18), settings={}),
    "packed.npz": np.savez_compressed,
    "plain.h5": write_hdf5,
    "packed.h5": lambda p, a: write_hdf5(p, a, compression="gzip", chunks=(2,) * a.ndim),
    "v5.mat": lambda p, a: scipy.io.savemat(p, {"im": frames_last(a), "t": 1.0, "s": "abc"}),
    "v73.mat": write_matlab73,
    "scaled.fits": write_fits,
    "plain.TIF": tifffile.imwrite,
    "swapped.tif": lambda p, a: tifffile.imwrite(p, a, byteorder=">", bigtiff=True),
    "packed.tif": lambda p, a: tifffile.imwrite(p, a, compression="zlib"),
    "imagej.tif": lambda p, a: tifffile.imwrite(p, a, imagej=True, truncate=True),
    "one header.tif": lambda p, a: tifffile.imwrite(p, a, truncate=True),
    "rgb.tif": lambda p, a: tifffile.imwrite(p, np.stack([a] * 3, -1), photometric="rgb"),
    "pillow.tif": write_pillow,
    "lzw.tif": lambda p, a: write_pillow(p, a, compression="tiff_lzw"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_an_image(tmp_path, name):
    WRITERS[name](tmp_path / name, IMAGE)
    image = read(tmp_path / name)
    assert type(image) is np.ndarray and image.flags.writeable
    assert_array_equal(image, IMAGE, strict=True)


@pytest.mark.parametrize("name", WRITERS)
def test_a_stack(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name, FRAMES)
    monkeypatch.chdir(tmp_path)
    parcel = pickle.dumps(read(name))
    monkeypatch.chdir(tmp_path.parent)
    stack = pickle.loads(parcel)
    assert len(parcel) < FRAMES.nbytes / 2
    assert (len(stack), stack.shape, stack.dtype) == (5, FRAMES.shape, FRAMES.dtype)
    assert_array_equal(np.asarray(stack), FRAMES, strict=True)
    assert_array_equal(stack[-2], FRAMES[-2], strict=True)
    assert isinstance(stack[::-2], Stack)
    assert_array_equal(list(stack[::-2][1:]), FRAMES[::-2][1:])
    with pytest.raises(IndexError):
        stack[5]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("array", [IMAGE, FRAMES], ids=["image", "stack"])
def test_a_truncated_file_is_never_misread(tmp_path, name, array):
    path = tmp_path / name
    WRITERS[name](path, array)
    whole = path.read_bytes()
    for size in np.linspace(1, len(whole) - 1, 7, dtype=int):
        path.write_bytes(whole[:size])
        try:
            data = np.asarray(read(path))
        except InputError as error:
            assert name in str(error)
        else:
            assert_array_equal(data, array)


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "u4", "f4", "f8"])
@pytest.mark.parametrize("name", ["plain.npy", "plain.h5", "v5.mat", "swapped.tif"])
def test_types_are_kept(tmp_path, name, dtype):
    image = (IMAGE % 3 * 40.5).astype(dtype)
    WRITERS[name](tmp_path / name, image)
    assert_array_equal(read(tmp_path / name), image, strict=True)


@pytest.mark.parametrize("name", ["plain.npy", "plain.h5", "v5.mat", "plain.TIF"])
def test_complex_values_are_refused(tmp_path, name):
    WRITERS[name](tmp_path / name, IMAGE * 1j)
    with pytest.raises(InputError, match="holds complex numbers"):
        read(tmp_path / name)


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_grey_pictures_are_read_and_coloured_ones_refused(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    for mode in ("L", "RGB", "RGBA", "P"):
        Image.fromarray(BYTES).convert(mode).save(path)
        assert_array_equal(read(path), BYTES, strict=True)
    Image.fromarray(BYTES > 99).save(path)
    assert_array_equal(read(path).view(np.uint8), BYTES > 99)
    for mode in ("RGB", "P"):
        Image.fromarray(np.dstack([BYTES, BYTES, ~BYTES])).convert(mode).save(path)
        with pytest.raises(InputError, match="coloured"):
            read(path)


def png(width, height, colour_type, data):
    header = struct.pack(">IIBBBBB", width, height, 16, colour_type, 0, 0, 0)
    chunks = (b"IHDR" + header, b"IDAT" + zlib.compress(data), b"IEND")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks
    )


@pytest.mark.parametrize(("colour_type", "channels"), [(0, 1), (2, 3), (6, 4)])
def test_a_png_keeps_all_sixteen_bits(tmp_path, colour_type, channels):
    data = b"".join(b"\0" + row.repeat(channels).astype(">u2").tobytes() for row in IMAGE)
    (tmp_path / "a.png").write_bytes(png(22, 18, colour_type, data))
    assert_array_equal(read(tmp_path / "a.png"), IMAGE)


def test_tiff_planes_and_thumbnails(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, FRAMES[:3], photometric="rgb", planarconfig="separate")
    assert_array_equal(read(path), FRAMES[:3])
    tifffile.imwrite(path, IMAGE)
    tifffile.imwrite(path, BYTES[::2, ::2], append=True, subfiletype=1)
    assert_array_equal(read(path), IMAGE, strict=True)


def test_raw_binary(tmp_path):
    path = tmp_path / "a.dat"
    path.write_bytes(b"header!" + IMAGE.astype(">u2").tobytes())
    assert_array_equal(read(path, shape=(18, 22), dtype=">u2", offset=7), IMAGE, strict=True)
    FRAMES.tofile(path)
    assert_array_equal(read(path, shape=(18, 22), dtype="uint16"), FRAMES)
    assert_array_equal(read(path, shape=(5, 18, 22), dtype=np.uint16), FRAMES)
    for options, message in [
        ({}, "--shape"),
        ({"shape": (18, 22)}, "needs both"),
        ({"shape": (18, 21), "dtype": "u2"}, "not a whole number of frames"),
        ({"shape": (4, 18, 22), "dtype": "u2"}, "not 4 frames"),
        ({"shape": (18, 0), "dtype": "u2"}, "must be positive"),
        ({"shape": (18, 22), "dtype": "u2", "offset": 10**6}, "the 0 bytes"),
        ({"shape": (18, 22), "dtype": "sixteen"}, "such as uint16"),
        ({"shape": (18, 22), "dtype": object}, "type object"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, **options)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5"])
def test_several_datasets_are_listed(tmp_path, name):
    path, images = tmp_path / name, {"pump": FRAMES[0], "probe": FRAMES[1]}
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file.update(images)
    else:
        np.savez(path, **images) if name == "a.npz" else scipy.io.savemat(path, images)
    assert_array_equal(read(path, dataset="probe"), FRAMES[1])
    for dataset in (None, "absent"):
        with pytest.raises(InputError, match=r"dataset= \(--dataset\).*probe \(18, 22\)"):
            read(path, dataset=dataset)


@pytest.mark.parametrize("dataset", ["vmi/andor", "/vmi/andor", "vmi", "link"])
def test_hdf5_paths(tmp_path, dataset):
    write_hdf5(tmp_path / "a.h5", IMAGE)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["other"], file["link"] = FRAMES[1], h5py.SoftLink("/vmi/andor")
    assert_array_equal(read(tmp_path / "a.h5", dataset=dataset), IMAGE)


def test_a_matlab_stack_written_from_python(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"scan": FRAMES[..., :18]})
    assert_array_equal(read(tmp_path / "a.mat"), FRAMES[..., :18])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros(9), r"shape \(9,\)"),
        (np.zeros((0, 30)), r"shape \(0, 30\)"),
        (np.zeros((2, 2, 6, 6)), r"shape \(2, 2, 6, 6\)"),
        (np.zeros((40, 40, 6)), "rows, columns, frames"),
        (np.full((6, 6), "a"), "type <U1"),
        (np.full((6, 6), None), "pickled"),
        (np.moveaxis(FRAMES[:3], 0, -1), "coloured"),
    ],
)
def test_arrays_that_are_not_images(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npy")


def test_files_that_are_not_images(tmp_path):
    (tmp_path / "empty.tif").touch()
    (tmp_path / "page.h5").write_text("<html>1 2</html>")
    Image.fromarray(BYTES).save(tmp_path / "a.jpg")
    scipy.io.savemat(tmp_path / "a.mat", {"run": {"note": "text"}})
    for name, message in {
        "absent.tif": "no such file",
        ".": "is a folder",
        "empty.tif": "is empty",
        "page.h5": "corrupt or misnamed",
        "a.jpg": "JPEG",
        "a.mat": "holds no arrays of numbers",
    }.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["plain.npy", "plain.TIF"])
@pytest.mark.parametrize(
    "option",
    [
        {"dataset": "a"},
        {"shape": (18, 22)},
        {"dtype": "u2"},
        {"offset": 4},
        {"hits": True},
        {"hits": False, "columns": (0, 1)},
        {"hits": False, "gate": (0, 1)},
        {"delay_column": 2},
        {"scale": 2},
    ],
    ids=str,
)
def test_options_without_a_use_are_refused(tmp_path, name, option):
    WRITERS[name](tmp_path / name, IMAGE)
    with pytest.raises(InputError, match=r"no use for|unlike a hit list"):
        read(tmp_path / name, **option)


def test_vast_headers_are_refused_before_the_allocation(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    (tmp_path / "a.png").write_bytes(png(10**5, 10**5, 0, b""))
    (tmp_path / "b.png").write_bytes(png(10**4, 10**4, 0, b""))
    write_hdf5(tmp_path / "a.h5", None, shape=(10**6, 10**6), dtype="f8", chunks=True)
    write_hdf5(tmp_path / "b.h5", None, shape=(10**9, 64, 64), dtype="f8", chunks=True)
    tifffile.imwrite(tmp_path / "a.tif", IMAGE)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        file.pages.first.tags["ImageWidth"].overwrite(10**9)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"past the limit|claims"):
            read(path)


def test_a_stack_too_large_for_memory_stays_lazy(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 1e9)
    write_hdf5(tmp_path / "a.h5", None, shape=(10**5, 512, 512), dtype="u2", chunks=(1, 512, 512))
    stack = read(tmp_path / "a.h5")
    assert_array_equal(stack[-1], 0)
    with pytest.raises(InputError, match=r"52\.4 GB of memory, but only 1 GB"):
        np.asarray(stack)


def test_a_bad_frame_leaves_the_others_readable(tmp_path):
    path = tmp_path / "a.h5"
    write_hdf5(path, FRAMES, chunks=(1, 18, 22), compression="gzip")
    with h5py.File(path, "a") as file:
        file["vmi/andor"].id.write_direct_chunk((2, 0, 0), b"damaged")
    stack = read(path)
    with pytest.raises(InputError, match="frame 2"):
        stack[2]
    frames = list(stack.frames())
    assert isinstance(frames.pop(2), InputError)
    assert_array_equal(frames, FRAMES[[0, 1, 3, 4]])


@pytest.mark.parametrize("name", ["plain.npy", "plain.h5", "plain.TIF"])
def test_iteration_holds_few_frames(tmp_path, name):
    frames = np.ones((100, 128, 128), np.float32)
    WRITERS[name](tmp_path / name, frames)
    stack = read(tmp_path / name)
    tracemalloc.start()
    total = sum(frame.sum() for frame in stack)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == frames.size and peak < frames.nbytes / 10


def test_format_libraries_are_imported_only_when_needed():
    code = "import sys, vmijax._io.read; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"h5py", "tifffile", "PIL", "scipy.io", "astropy"} & set(run.stdout.split())


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public images in ../shared are absent")
@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("O2-ANU1024.txt.bz2", np.loadtxt),
        ("im_example.asc", np.loadtxt),
        ("Xenon_ATI_VMI_800_nm_649x519.tif", tifffile.imread),
        ("testimg.mat", lambda path: scipy.io.loadmat(path)["im"]),
    ],
)
def test_public_images(name, reference):
    assert_array_equal(read(SHARED / name), reference(SHARED / name))
