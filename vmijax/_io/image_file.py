"""The fitted image and the 3D slice, as files that other programs open."""

import os
from pathlib import Path

import numpy as np

from vmijax._errors import InputError
from vmijax._io.atomic import atomic_write, check_output
from vmijax._results.analysis import Analysis
from vmijax._sources import FilePath, reading

_SUFFIXES = (".tif", ".tiff", ".npy")
# Readers ignore what follows the data. It tells an earlier output from a measurement.
_MARK = b"\nwritten by vmijax\n"


def density_slice(fit: Analysis) -> np.ndarray:
    """`fit.density` on the image's own pixels, about its centre and along its axis.

    The rings are round even if the detector's were not, and radii without data are NaN.
    """
    (rows, columns), spectrum = fit._estimate.views[0].frame.grid, fit.spectrum()
    up, across = fit.centre[0] - rows, columns - fit.centre[1]
    cosine, sine = np.cos(np.radians(fit.axis)), np.sin(np.radians(fit.axis))
    y, z = across * cosine - up * sine, up * cosine + across * sine
    unseen = np.interp(np.hypot(y, z), spectrum.r, np.isnan(spectrum.speed)) > 0.5
    return np.where(unseen, np.nan, fit.density(y, z))


def check_image_output(path: FilePath) -> None:
    check_output(path)
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path} names no kind of image. End it in {', '.join(_SUFFIXES)}.")
    if Path(path).exists() and (size := Path(path).stat().st_size):
        with reading(os.fspath(path)), Path(path).open("rb") as file:
            file.seek(max(0, size - len(_MARK)))
            if file.read() != _MARK:
                raise InputError(
                    f"{path} exists and may hold measured data, not an earlier result. "
                    "Choose another name, or delete it first."
                )


def write_image(path: FilePath, values: np.ndarray) -> None:
    """As .npy in float64, or as a TIFF in float32, which is the most that ImageJ shows."""
    import tifffile

    check_image_output(path)
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        if temporary.suffix.lower() == ".npy":
            np.save(file, values)
        else:
            tifffile.imwrite(file, values.astype(np.float32), software="vmijax")
        file.seek(0, os.SEEK_END)
        file.write(_MARK)
