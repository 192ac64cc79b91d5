"""pBasex and nothing else: least squares on every pixel, with each basis function integrated."""

import numpy as np
from scipy import linalg

from vmijax._data.view import View
from vmijax._inference.polar_design import projected_harmonics
from vmijax._model.basis import REACH, Basis
from vmijax._model.detection import Detection

_AT_ONCE = 2**25
"""Numbers in the harmonics of one batch of pixels."""


def plain_coefficients(view: View, basis: Basis, detection: Detection, cutoff: float) -> np.ndarray:
    """C, without the singular values below `cutoff` times the largest.

    The design is reduced to a triangle batch by batch, which keeps its singular values.
    """
    frame, size = view.frame, int(np.prod(basis.shape))
    used = frame.used & (view.radius < basis.r_max + REACH * basis.sigma)
    gain = np.broadcast_to(1.0 if frame.gain is None else frame.gain, used.shape)[used]
    weight = gain if frame.variance is None else gain / np.sqrt(frame.variance[used])
    radius, data = view.radius[used], view.signal[used] / frame.pitch**2
    angle = np.degrees(np.arctan2(*(axis[used] for axis in view.coordinates)))
    triangle, orders = np.zeros((0, size + 1)), basis.l_max + detection.beta.shape[-1]
    for part in np.array_split(np.argsort(radius), 1 + len(radius) * size * orders // _AT_ONCE):
        radii, ring = np.unique(radius[part], return_inverse=True)
        harmonics, waves = projected_harmonics(basis, radii, angle[part], detection)
        design = sum(
            harmonics[ring, h].reshape(-1, size) * w[:, None] for h, w in enumerate(waves.T)
        )
        rows = np.column_stack([design, data[part]]) * weight[part, None]
        triangle = linalg.qr(np.vstack([triangle, rows]), mode="raw")[1]
    return linalg.lstsq(triangle[:, :size], triangle[:, size], cond=cutoff)[0].reshape(basis.shape)
