"""pbasex and PyAbel's rBasex behind one signature, for the comparison and the benchmark.

Both give the radii, and the Legendre moments of the speed distribution as [r, order]: the first
column is ions per pixel of radius, and the others are that times beta_2, beta_4, ...

Run on an image file, this is the whole process that a user of PyAbel would wait for.
"""

import contextlib
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np


def pbasex_basis(radius: int, centres: np.ndarray, sigma: float, l_max: int) -> dict[str, Any]:
    """pbasex's decomposed basis for a quadrant of `radius` pixels, built in one process."""
    basis = {
        "rBF": "gauss",
        "x": np.arange(radius, dtype=float),
        "k": np.asarray(centres, dtype=float),
        "params": sigma,
        "l": np.arange(0, l_max + 1, 2),
    }
    with _pbasex() as package, tempfile.TemporaryDirectory() as folder:
        # This fills in `basis` too. Its own reader of the file needs an h5py older than 3.
        package.get_gData(basis, str(Path(folder) / "basis.h5"), nProc=1, silent=1)
    return basis


def pbasex(
    image: np.ndarray, centre: tuple[int, int], basis: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Fold the image about a whole pixel (row, column), and invert it in a `pbasex_basis`."""
    from quadrant import foldQuadrant, resizeFolded

    r = basis["x"]
    # Its symmetry axis is horizontal.
    folded = resizeFolded(foldQuadrant(image.T, *centre), len(r))
    with _pbasex() as package:
        coefficients = package.pbasex(folded, basis)["c"].reshape(basis["nl"], basis["nk"])
    # Its projection is one hemisphere over 2 pi, and the fold is the sum of four quadrants.
    return r, r[:, None] ** 2 * (basis["frk"] @ coefficients.T) / 4


def rbasex(
    image: np.ndarray, centre: tuple[int, int], radius: int, l_max: int
) -> tuple[np.ndarray, np.ndarray]:
    """Invert the image about a whole pixel (row, column). PyAbel caches the basis in memory."""
    from abel.rbasex import rbasex_transform

    found = rbasex_transform(image, origin=centre, rmax=radius, order=l_max, out=None)[1]
    return found.r, (4 * np.pi * found.r**2 * found.harmonics()).T


@contextlib.contextmanager
def _pbasex() -> Iterator[Any]:
    """pbasex 1.3.0 calls `numpy.trapz`, which is gone, and relies on NaN from 0 / 0."""
    with (
        mock.patch.object(np, "trapz", np.trapezoid, create=True),
        np.errstate(divide="ignore", invalid="ignore"),
        warnings.catch_warnings(action="ignore", category=SyntaxWarning),
    ):
        import pbasex as package

        yield package


def _invert_file(path: Path) -> None:
    """Load an image, find its centre by convolution, and run rBasex to order 4."""
    import abel

    if path.suffix == ".tif":
        import tifffile

        image = tifffile.imread(path).astype(float)
    else:
        image = np.loadtxt(path)
    origin = abel.tools.center.find_origin(image, method="convolution")
    whole = tuple(round(coordinate) for coordinate in origin)
    print(abel.rbasex.rbasex_transform(image, origin=whole, order=4, out=None)[1].rIbeta())


if __name__ == "__main__":
    _invert_file(Path(sys.argv[1]))
