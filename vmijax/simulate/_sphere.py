"""Averages over directions."""

import numpy as np

# The sphere is cut into zones of equal width in theta, so thinnest in cos(theta) at the poles,
# where an aligned sample gathers. Three Gauss points a zone integrate any curve over it.
EDGES = -np.cos(np.linspace(0, np.pi, 2049))
WIDTHS = np.diff(EDGES)
MIDDLES = EDGES[:-1] + WIDTHS / 2
COSINES = (MIDDLES[:, None] + np.outer(WIDTHS / 2, [-(0.6**0.5), 0, 0.6**0.5])).ravel()
WEIGHTS = np.outer(WIDTHS / 2, [5 / 18, 8 / 18, 5 / 18]).ravel()


def sine(cosine: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(1 - np.square(cosine), 0.0))
