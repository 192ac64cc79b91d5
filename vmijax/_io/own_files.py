"""How the outputs of any release are known. Only they, and empty files, are ever replaced.

Any other file may be a measurement, whether or not `read` takes it.
"""

import contextlib
import io
import math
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
_FIRST_COLUMNS = (
    rb"source,(delay,)?converged,r_low,r_high|source,line,converged"
    rb"|source,parameter,value,value_err|r,speed,speed_err,density"
)
_FURTHER_COLUMN = (
    rb"(counts|radius|width|density|overlap|recoil|energy|energy_distribution|(probe_)?beta_\d+"
    rb"|cos|cos2|cos2_2d|cos2_probe|cos2_detector)(_err)?"
    rb"|(counting|probe|detector)_share|energy_unit|converged|misfit|describes_data|warnings"
)
_TABLE = re.compile(
    rb"(\xef\xbb\xbf)?(%b)(,(%b))*\r?\n|\xef\xbb\xbf\r\n\Z" % (_FIRST_COLUMNS, _FURTHER_COLUMN)
)
_TEXTS = ("frames/reasons", "frames/sources")
"""The only datasets of a result that have no checksum."""
_REPORT_WIDTHS = (13.0, 9.0)
"""In inches, of a fit's report and a scan's. Every release has drawn them so."""
_VECTOR_FIGURE = re.compile(rb"(%PDF|%!PS|<\?xml).*?Matplotlib v", re.S)
_PAGE_EDGES = re.compile(
    rb'(?:/MediaBox \[|%%BoundingBox:|viewBox=")\s*(-?\d+\.?\d*)\s+\S+\s+(-?\d+\.?\d*)'
)
_LETTERING = re.compile(rb'/Type /Font\b|id="text_|selectfont|setfont')
"""In PDF, SVG and EPS. An array that Matplotlib saved has none."""
_POINTS = 72  # in an inch
_RASTER_FIGURE = re.compile(rb"\x89PNG.{,200}Software\0Matplotlib|\xff\xd8\xff.{3}JFIF", re.S)
_COLOUR_MAP = 256  # colours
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
        if data[-len(IMAGE_MARK) :] == IMAGE_MARK or _TABLE.match(data):
            return True
        if _VECTOR_FIGURE.match(data) and (edges := _PAGE_EDGES.search(data)):
            inches = (float(edges[2]) - float(edges[1])) / _POINTS
            return _is_report_wide(inches) and bool(_LETTERING.search(data))
        is_raster = bool(_RASTER_FIGURE.match(data))
    with contextlib.suppress(InputError), reading(str(path)):  # what is damaged is kept
        return _is_drawn_report(path) if is_raster else _is_bare_result(path)
    return False


def _is_bare_result(path: Path) -> bool:
    """Users may have added arrays of their own to one, in any group and under any name."""

    def foreign(name: str, node: h5py.HLObject) -> str | None:
        ours = not isinstance(node, h5py.Dataset) or "crc32" in node.attrs or name in _TEXTS
        return None if ours else name

    if result_kind(path) is None:
        return False
    with hdf5.opened(path, str(path)) as file:
        return file.visititems(foreign) is None


def _is_report_wide(inches: float) -> bool:
    """Matplotlib also saves measured arrays, and signs them too, so its name does not suffice."""
    return any(math.isclose(inches, width, rel_tol=0.003) for width in _REPORT_WIDTHS)


def _is_drawn_report(path: Path) -> bool:
    """A report is in colour on white, and has more colours than an array in a colour map."""
    from PIL import Image

    with Image.open(path) as picture:
        dpi = picture.info.get("dpi", (0, 0))[0]
        if "exif" in picture.info or not (dpi and _is_report_wide(picture.width / dpi)):
            return False
        pixels = picture.convert("RGB")
    red, _, blue = np.asarray(pixels).T
    on_white = min(red[0, 0], blue[0, 0]) >= _WHITE
    return bool(on_white and (red != blue).any() and pixels.getcolors(_COLOUR_MAP) is None)
