"""Image filters that step around missing pixels."""

import numpy as np
from scipy import ndimage

_AROUND = 7
"""The side of a square over which noise averages out, and little else does."""


def blur(values: np.ndarray, width: float) -> np.ndarray:
    """The local mean of the finite values, over about a Gaussian of this width in pixels."""
    size = 2 * round(np.sqrt(1.5 * width**2 + 0.25) - 0.5) + 1

    def twice(image: np.ndarray) -> np.ndarray:
        if size == 3:  # by far the commonest, and twice as quick this way
            return over_nine(np.add, over_nine(np.add, image))
        return box_mean(box_mean(image.astype(float), size), size) * size**4

    finite = np.isfinite(values)
    filled = values if finite.all() else np.where(finite, values, 0.0)
    return twice(filled) / np.maximum(twice(finite.view(np.uint8)), 1e-9 * size**4)


def around(values: np.ndarray) -> np.ndarray:
    """The mean of the finite values near each pixel, without its own."""
    finite = np.isfinite(values)
    sums, count = (
        box_mean(image, _AROUND) - image / _AROUND**2
        for image in (np.where(finite, values, 0.0), finite.astype(float))
    )
    return sums / np.maximum(count, 1 / _AROUND**2)


def over_nine(combine: np.ufunc, image: np.ndarray) -> np.ndarray:
    """`combine`, such as `np.add` or `np.fmax`, over each 3 x 3 neighbourhood."""
    for _ in range(2):
        combined = image.copy(order="K")
        combine(combined[1:], image[:-1], out=combined[1:])
        combine(combined[:-1], image[1:], out=combined[:-1])
        image = combined.T
    return image


def box_mean(image: np.ndarray, size: int) -> np.ndarray:
    return ndimage.uniform_filter(image, size, mode="constant")


def halve(image: np.ndarray) -> np.ndarray:
    """Sums over blocks of 2 x 2 pixels, or of fewer along an odd edge."""
    for _ in range(2):
        pairs = image[::2].copy(order="K")
        pairs[: len(image) // 2] += image[1::2]
        image = pairs.T
    return image


def block_sums(image: np.ndarray, size: int) -> np.ndarray:
    """Sums over whole blocks of size x size pixels, for a power of two."""
    image = image[: len(image) // size * size, : image.shape[1] // size * size]
    return image if size == 1 else block_sums(halve(image), size // 2)
