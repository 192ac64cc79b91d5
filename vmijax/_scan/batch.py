"""The SVD path for many frames at once: one truncated inverse, applied to their annulus sums."""

import numpy as np

from vmijax._data.noise import Noise
from vmijax._inference.linear import pseudo_inverse
from vmijax._scan.plan import Plan

_DISTINCT = 1e-3


class BatchSolver:
    """The linear map from a frame to C, and to a flat background if that is fitted."""

    def __init__(self, plan: Plan) -> None:
        self.plan, measurement = plan, plan.measurement
        self.renderer = renderer = measurement.renderer
        self.weights = measurement.weights(measurement.data, "svd")
        normal = renderer.fisher(self.weights, plan.derivatives._replace(design=None))
        self.inverse = pseudo_inverse(normal, plan.settings.least_singular_value)

        level = measurement.live * measurement.view.frame.pitch**2
        mimic = renderer.pull_back((self.weights * level)[None], plan.derivatives)[0] @ self.inverse
        # What the basis cannot mimic of a flat level is all that measures it.
        distinct = level - self.signal(mimic)
        information = np.sum(self.weights * distinct * level)
        self.tells_background = information > _DISTINCT * np.sum(self.weights * level**2)
        self.gauge = self.weights * distinct / (information if self.tells_background else np.inf)
        """The derivative of the fitted background with respect to each pixel."""
        self._squares = np.sum(self.gauge**2)
        given = measurement.view.frame.variance is not None
        self._given = np.sum(self.gauge**2 * measurement.variance(level)) if given else None
        self._known = np.sum(self.gauge**2 * plan.known_background) / max(self._squares, 1e-300)

    def background_variance(self, noise: Noise, background: float) -> float:
        """Mostly pixels beyond the signal measure the background, so theirs is the noise."""
        if self._given is not None:
            return self._given
        level = self._known + background * self.plan.view.frame.pitch**2
        return float(self._squares * noise.variance(level))

    def coefficients(self, sums: np.ndarray) -> np.ndarray:
        """C for each frame, from its weighted sums: the adjoint of `cubics`, solved."""
        scores = self.renderer.pull_back_sums(sums, self.plan.derivatives)
        return (scores @ self.inverse).reshape(-1, *self.renderer.basis.shape)

    def signal(self, coefficients: np.ndarray) -> np.ndarray:
        coefficients = coefficients.reshape(self.renderer.basis.shape)
        return self.renderer.signal(self.plan.cloud._replace(coefficients=coefficients))
