"""What a TIFF's tags and a PNG's chunks do, and do not do, to the values."""

import io
import struct
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, PngImagePlugin

from vmijax import InputError, read

FRAMES = np.random.default_rng(0).integers(0, 65536, (6, 20, 37), dtype=np.uint16)
IMAGE, BYTES = FRAMES[0], FRAMES[0].astype(np.uint8)
INVERTED = np.tile(np.arange(255, -1, -1, dtype="u2") * 257, (3, 1))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def lzw(data):
    packed = io.BytesIO()
    Image.frombytes("L", (len(data), 1), data).save(packed, "TIFF", compression="tiff_lzw")
    packed.seek(0)
    with tifffile.TiffFile(packed) as file:
        (start,), (size,) = file.pages.first.dataoffsets, file.pages.first.databytecounts
    return packed.getvalue()[start : start + size]


def with_lzw(path, array, **options):
    """tifffile's own strips or tiles, with LZW in place of Deflate."""
    tifffile.imwrite(path, array, compression="zlib", **options)
    content = path.read_bytes()
    with tifffile.TiffFile(path) as file:
        places = zip(file.pages.first.dataoffsets, file.pages.first.databytecounts, strict=True)
    parts = [lzw(zlib.decompress(content[start : start + size])) for start, size in places]
    options |= {"shape": array.shape, "dtype": array.dtype, "compression": "zlib"}
    tifffile.imwrite(path, iter(parts), **options)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages.first.tags["Compression"].overwrite(5)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "f4", "f8"])
@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("layout", [{"rowsperstrip": 7}, {"tile": (16, 16)}], ids=str)
def test_compression_changes_no_value(path, dtype, byteorder, layout):
    image = IMAGE.astype(dtype)
    options = layout | {"byteorder": byteorder, "predictor": image.dtype.kind != "f"}
    with_lzw(path, image, photometric="miniswhite", **options)
    assert_array_equal(read(path), image, strict=True)
    with_lzw(path, np.dstack([image] * 3), photometric="rgb", **options)
    assert_array_equal(read(path), image, strict=True)
    with_lzw(path, np.stack([image] * 3), photometric="rgb", planarconfig="separate", **options)
    assert_array_equal(read(path), image, strict=True)


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (IMAGE, {"compression": "zstd"}),
        (IMAGE, {"compression": "packbits"}),
        (IMAGE / np.float32(7), {"compression": "tiff_adobe_deflate", "tiffinfo": {317: 3}}),
        (BYTES > 99, {"compression": "group4"}),
        (BYTES > 99, {"compression": "tiff_lzw"}),
    ],
    ids=["zstd", "packbits", "float predictor", "fax", "bilevel"],
)
def test_what_libtiff_writes(path, image, options):
    try:
        Image.fromarray(image).save(path, **options)
    except OSError:
        pytest.skip("this Pillow cannot write it")
    assert_array_equal(read(path), image, strict=True)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
@pytest.mark.parametrize("orientation", [3, 6])
def test_the_orientation_is_told_but_not_applied(path, compression, orientation):
    Image.fromarray(IMAGE).save(path, compression=compression, tiffinfo={274: orientation})
    with pytest.warns(UserWarning, match="turn or mirror") as caught:
        assert_array_equal(read(path), IMAGE)
    assert caught[0].filename == __file__


def test_a_display_table_does_not_replace_the_counts(path):
    fire = np.array([np.arange(256) * 257, np.zeros(256), INVERTED[0]], "u2")
    for table in (INVERTED, fire):
        for array in (BYTES, FRAMES.astype("u1")):
            tifffile.imwrite(path, array, imagej=True, colormap=table)
            assert_array_equal(read(path), array)


@pytest.mark.parametrize("suffix", ["tif", "png", "bmp"])
def test_another_programs_inverted_palette_is_in_doubt(tmp_path, suffix):
    picture = Image.fromarray(BYTES)
    picture.putpalette((INVERTED.T >> 8).astype("u1").tobytes())
    picture.save(tmp_path / f"a.{suffix}")
    with pytest.warns(UserWarning, match="inverted grey palette"):
        assert_array_equal(read(tmp_path / f"a.{suffix}"), 255 - BYTES)


def test_imagej_calibrations(path):
    signed = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    for options in ({}, {"byteorder": ">"}, {"compression": "zlib"}):
        for array in (IMAGE, FRAMES):
            tifffile.imwrite(path, array, imagej=True, metadata=signed, **options)
            assert_array_equal(read(path), array.astype(int) - 32768)
    tifffile.imwrite(path, IMAGE, imagej=True, metadata={"cf": 3, "c0": 1.0})
    with pytest.warns(UserWarning, match="calibration"):
        read(path)


@pytest.mark.parametrize(
    ("options", "axes"),
    [({"imagej": True}, "TCYX"), ({"ome": True}, "TCYX"), ({"ome": True}, "CZYX"), ({}, "CTYX")],
    ids=str,
)
def test_channels_are_not_delays(path, options, axes):
    array = FRAMES.reshape(3, 2, 20, 37)
    tifffile.imwrite(path, array, photometric="minisblack", metadata={"axes": axes}, **options)
    with pytest.raises(InputError, match=r"channels\. Choose with dataset="):
        read(path)
    assert_array_equal(read(path, dataset="channel2"), array.take(1, axes.index("C")))


def write_series(path, series, ome=True, **metadata):
    with tifffile.TiffWriter(path, ome=ome) as file:
        for name, array in series.items():
            metadata["Name" if ome else "name"] = name
            file.write(array, photometric="minisblack", metadata=dict(metadata))


@pytest.mark.parametrize("ome", [True, False])
def test_named_series_are_not_one_scan(path, ome):
    series = {"aligned": FRAMES[:5], "probe": FRAMES[5, :9]}
    write_series(path, series, ome)
    with pytest.raises(InputError, match=r"2 series.*aligned, probe"):
        read(path)
    for name, array in series.items():
        assert_array_equal(read(path, dataset=name), array)


def test_numbered_series_are_frames_only_if_each_is_one_image(path):
    write_series(path, {f"shot {i}": frame for i, frame in enumerate(FRAMES)})
    assert_array_equal(read(path), FRAMES)
    array = FRAMES.reshape(3, 2, 20, 37)
    write_series(path, {"run1": array, "run2": array // 2}, axes="TCYX")
    for dataset, words in ((None, "2 series"), ("run2", "2 channels")):
        with pytest.raises(InputError, match=words):
            read(path, dataset=dataset)
    assert_array_equal(read(path, dataset="run2/channel1"), array[:, 0] // 2)


def test_pages_over_two_other_axes_are_refused(path):
    for options in ({}, {"imagej": True, "metadata": {"axes": "TZYX"}}):
        tifffile.imwrite(path, FRAMES.reshape(3, 2, 20, 37), **options)
        with pytest.raises(InputError, match="hyperstack of 3 x 2"):
            read(path)


def test_a_stack_within_one_page(path):
    tifffile.imwrite(path, FRAMES, volumetric=True, tile=(16, 16, 16))
    assert_array_equal(read(path), FRAMES)
    tifffile.imwrite(path, FRAMES[:2], photometric="minisblack", planarconfig="separate")
    assert_array_equal(read(path), FRAMES[:2])
    tifffile.imwrite(path, np.dstack(FRAMES[:2]), photometric="minisblack", planarconfig="contig")
    with pytest.raises(InputError, match="frame_axis=2"):
        read(path)
    assert_array_equal(read(path, frame_axis=2), FRAMES[:2])
    Image.fromarray(BYTES).convert("LA").save(path)
    assert_array_equal(read(path), BYTES)


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_within_a_tiff_is_refused(path, mode):
    Image.fromarray(BYTES).convert(mode).save(path, compression="jpeg")
    with pytest.raises(InputError, match="JPEG compression"):
        read(path)


def test_an_unknown_compression_is_not_called_corrupt(path):
    tifffile.imwrite(path, IMAGE)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages.first.tags["Compression"].overwrite(65123)
    with pytest.raises(InputError, match="imagecodecs"):
        read(path)


def test_a_gamma_is_told_unless_it_is_one(tmp_path):
    def saved(kind, content):
        chunks = PngImagePlugin.PngInfo()
        chunks.add(kind, content)
        Image.fromarray(BYTES).save(tmp_path / "a.png", pnginfo=chunks)
        return tmp_path / "a.png"

    assert_array_equal(read(saved(b"gAMA", struct.pack(">I", 100_000))), BYTES)
    for chunk in ((b"gAMA", struct.pack(">I", 45_455)), (b"sRGB", b"\0")):
        with pytest.warns(UserWarning, match="gamma"):
            assert_array_equal(read(saved(*chunk)), BYTES)
