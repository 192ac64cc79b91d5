"""The SVD path for many frames at once: one truncated inverse, applied to their annulus sums."""

import numpy as np

from vmijax._data.noise import Noise
from vmijax._inference.covariance import column_norms, fit_weights
from vmijax._inference.linear import truncated_inverse
from vmijax._inference.objective import Observation
from vmijax._scan.plan import Plan

_DISTINCT = 1e-3


class BatchSolver:
    """The linear map from a frame to C, and to a flat background if that is fitted."""

    def __init__(self, plan: Plan) -> None:
        self.plan, exposure = plan, plan.exposure
        self.renderer = renderer = exposure.renderer
        self.weights = fit_weights(Observation(exposure, plan.layout), exposure.data, "svd")
        self.shells = plan.shells
        normal = renderer.fisher(self.weights, self.shells)
        scale = np.outer(*[column_norms(normal)] * 2)
        self.inverse = truncated_inverse(normal / scale, plan.cutoff) / scale

        level = exposure.live * exposure.view.frame.pitch**2
        mimic = renderer.pull_back((self.weights * level)[None], self.shells)[0] @ self.inverse
        # What the basis cannot mimic of a flat level is all that measures it.
        distinct = level - renderer.signal(mimic.reshape(renderer.basis.shape), plan.beta)
        information = np.sum(self.weights * distinct * level)
        self.tells_background = information > _DISTINCT * np.sum(self.weights * level**2)
        self.meter = self.weights * distinct / max(information, 1e-300)
        """The derivative of the fitted background with respect to each pixel."""
        self._squares = np.sum(self.meter**2)
        given = exposure.view.frame.variance is not None
        self._given = np.sum(self.meter**2 * exposure.variance(level)) if given else None
        self._known = np.sum(self.meter**2 * plan.known_background) / max(self._squares, 1e-300)

    def background_variance(self, noise: Noise, background: float) -> float:
        """Mostly pixels beyond the signal measure the background, so theirs is the noise."""
        if self._given is not None:
            return self._given
        level = self._known + background * self.plan.view.frame.pitch**2
        return float(self._squares * noise.variance(level))

    def coefficients(self, sums: np.ndarray) -> np.ndarray:
        """C for each frame, from its weighted sums: the adjoint of `cubics`, solved."""
        spread = np.tensordot(self.renderer.kernel, sums, axes=((0, 1), (1, 2))).swapaxes(1, 2)
        gaussians, frames = spread.shape[:2]
        shells = self.shells.reshape(gaussians, -1, self.shells.shape[-1])
        score = (spread.reshape(gaussians, frames, -1) @ shells).swapaxes(0, 1)
        return (score.reshape(frames, -1) @ self.inverse).reshape(score.shape)
