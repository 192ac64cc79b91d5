"""How the outputs of any release are known. Only they, and empty files, are ever replaced.

Any other file may be a measurement, whether or not `read` takes it.
"""

import contextlib
import io
import mmap
import re
from pathlib import Path

import h5py
import numpy as np

from vmijax._errors import InputError
from vmijax._io import hdf5
from vmijax._io.atomic import atomic_write, check_output
from vmijax._sources import FilePath, absolute, reading

FORMAT = "vmijax"
IMAGE_MARK = b"\nwritten by vmijax\n"
"""Ends a fitted image or a slice. Other programs ignore what follows the data."""
_TABLE = re.compile(
    rb'(\xef\xbb\xbf)?"?(source\b.*\b(cos2|value)|r\b.*\bspeed)_err\b|\xef\xbb\xbf\r\n\Z'
)
_VECTOR_FIGURE = re.compile(rb"(%PDF|%!PS|<\?xml).*?Matplotlib v", re.S)
_RASTER_FIGURE = re.compile(rb"\x89PNG.{,200}Software\0Matplotlib|\xff\xd8\xff.{3}JFIF", re.S)
_GROUP = re.compile(
    r"calibration|covariance|efficiency|fingerprint|fits|frames|image\d*|lines|mean_image|model"
    r"|parameters|probe|probe_image|refit|settings|shared|solver|strengths"
)
_WHITE = 250  # of 255, since JPEG is not exact


def result_kind(path: FilePath) -> str | None:
    """What a result file holds; None for any other file."""
    name, place = str(path), absolute(path)
    with reading(name):
        place.stat()
        if not h5py.is_hdf5(place):
            return None
        with hdf5.opened(place, name) as file:
            if not ("format" in file.attrs and "kind" in file.attrs):
                return None
            hdf5.check_heaps(place)
            ours = np.array_equal(file.attrs["format"], FORMAT)
            return str(file.attrs["kind"]) if ours else None


def check_replaceable(path: FilePath, suffixes: tuple[str, ...] = (), kind: str = "") -> None:
    """Refuse to write over what may be a measurement, since an array does not name its file.

    `suffixes` are the formats of this `kind` of output, if its name chooses among them.
    """
    target = check_output(path)
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise InputError(f"{path} names no kind of {kind}. End it in {', '.join(suffixes)}.")
    if target.exists() and target.stat().st_size and not _is_output(target):
        raise InputError(
            f"{path} exists and may hold measured data, not an earlier result. "
            "Choose another name, or delete it first."
        )


def new_output(path: FilePath) -> contextlib.AbstractContextManager[io.BytesIO]:
    """`atomic_write`, to a name that holds no measurement."""
    check_replaceable(path)
    return atomic_write(path)


def _is_output(path: Path) -> bool:
    with (
        reading(str(path)),
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        if data[-len(IMAGE_MARK) :] == IMAGE_MARK:
            return True
        if _TABLE.match(data) or _VECTOR_FIGURE.match(data):
            return True
        is_raster = bool(_RASTER_FIGURE.match(data))
    with contextlib.suppress(InputError), reading(str(path)):  # what is damaged is kept
        return _is_drawn(path) if is_raster else _is_bare_result(path)
    return False


def _is_bare_result(path: Path) -> bool:
    """Users may have added data of their own to one."""
    if result_kind(path) is None:
        return False
    with hdf5.opened(path, str(path)) as file:
        return all(_GROUP.fullmatch(name) for name in file)


def _is_drawn(path: Path) -> bool:
    """A figure is in colour on white. Matplotlib also saves measured arrays, and signs them too."""
    from PIL import Image

    with Image.open(path) as picture:
        red, _, blue = np.asarray(picture.convert("RGB")).T
        from_camera = "exif" in picture.info
    return not from_camera and min(red[0, 0], blue[0, 0]) >= _WHITE and bool((red != blue).any())
