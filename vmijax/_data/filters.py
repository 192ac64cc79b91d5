"""Image filters that step around missing pixels."""

import numpy as np
from scipy import ndimage


def blur(values: np.ndarray, width: float) -> np.ndarray:
    """The local mean of the finite values, over about a Gaussian of this width in pixels."""
    size = 2 * round(np.sqrt(1.5 * width**2 + 0.25) - 0.5) + 1

    def twice(image: np.ndarray) -> np.ndarray:
        return box_mean(box_mean(image, size), size)

    finite = np.isfinite(values)
    if finite.all():
        return twice(values) / np.outer(*(twice(np.ones(side)) for side in values.shape))
    return twice(np.where(finite, values, 0.0)) / np.maximum(twice(finite.astype(float)), 1e-9)


def box_mean(image: np.ndarray, size: int) -> np.ndarray:
    return ndimage.uniform_filter(image, size, mode="constant")


def block_sums(image: np.ndarray, size: int) -> np.ndarray:
    """Sums over whole blocks of size x size pixels."""
    if size == 1:
        return image
    rows, columns = (side // size for side in image.shape)
    blocks = image[: rows * size, : columns * size].reshape(rows, size, columns, size)
    return blocks.sum(axis=1).sum(axis=2)
