"""The fitted image and the 3D slice, as files that other programs open."""

import os
from pathlib import Path

import numpy as np

from vmijax._io.atomic import atomic_write
from vmijax._io.own_files import IMAGE_MARK, check_replaceable
from vmijax._results.analysis import Analysis
from vmijax._sources import FilePath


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
    check_replaceable(path, (".tif", ".tiff", ".npy"), "image")


def write_image(path: FilePath, values: np.ndarray) -> None:
    """As .npy in float64, or as a TIFF in float32, which is the most that ImageJ shows."""
    import tifffile

    check_image_output(path)
    with atomic_write(path) as buffer:
        if Path(path).suffix.lower() == ".npy":
            np.save(buffer, values)
        else:
            tifffile.imwrite(buffer, values.astype(np.float32), software="vmijax")
        buffer.seek(0, os.SEEK_END)
        buffer.write(IMAGE_MARK)
