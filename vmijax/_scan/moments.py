"""A channel's counts x beta_l in every frame, as a model across the frames needs them.

A frame's own fit is bounded, and its weights and prior follow its own noise. That leaves a bias in
a faint frame which many frames do not average away. These moments are linear in the pixels, with
weights that all frames share, and their variances follow the model and not the noise.
"""

from collections.abc import Sequence

import numpy as np

from vmijax._data.jacobian import Jacobian
from vmijax._data.measurement import FLOOR
from vmijax._fitting.prior import ceiling_of
from vmijax._inference.laplace import Laplace
from vmijax._model.recoil import Window
from vmijax._scan.plan import FrameFit, Plan


class LinearFit:
    """Least squares on a frame's cells, with the weights of the mean of the frames."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.cells = plan, plan.pooled(plan.view.noise, plan.view.detector.background)
        cells, orders = self.cells, np.array(plan.layout.basis.orders)
        self._jacobian = Jacobian.of_density(cells.renderer, plan.derivatives)
        self._weights = cells.weights(cells.smoothed())
        if plan.settings.method == "svd" and cells.given_variance is None:
            self._weights = (cells.live > 0) * self._weights.mean() / np.maximum(cells.live, 1.0)
        # What the pixels all but fail to show stays as the frame's own fit has it.
        largest = np.outer(2 * ceiling_of(cells, plan.cloud), 2 * orders + 1).ravel()
        self._posterior = Laplace(self._jacobian.normal(self._weights) + np.diag(largest**-2.0))

    def __call__(self, image: np.ndarray, fit: FrameFit) -> np.ndarray:
        """C, by one step from the frame's own fit. The image has no holes."""
        cells = self.plan.pooled(fit.noise, fit.background)
        mean = cells.mean(self.plan.cloud._replace(coefficients=fit.coefficients))
        (score,) = self._jacobian.pull_back((self._weights * (cells.gather(image) - mean))[None])
        return fit.coefficients + self._posterior.solve(score).reshape(fit.coefficients.shape)

    def influences(self, rows: np.ndarray) -> np.ndarray:
        """d (rows @ C) / d cell."""
        return self._weights * self._jacobian.push(self._posterior.solve(rows.T).T)


class Moments:
    """`values` is [frame, order]. `unaligned` marks the frames that D was told to be so."""

    def __init__(
        self, plan: Plan, fits: Sequence[FrameFit], window: Window, unaligned: np.ndarray
    ) -> None:
        self._plan, self._fits, self._window, self._unaligned = plan, fits, window, unaligned
        rows, linear = plan.totals_slopes(window).density, LinearFit(plan)
        self._cells, self._influences = linear.cells, linear.influences(rows)
        unbiased = [fit.coefficients if fit.linear is None else fit.linear for fit in fits]
        self._coefficients = np.reshape(unbiased, (len(fits), -1))
        self.orders = plan.layout.basis.orders
        self.values = self._coefficients @ rows[: len(self.orders)].T
        one_ion = np.array([fit.noise.slope for fit in fits])
        self._detected = np.maximum(self._coefficients @ rows[-1], one_ion + 1e-300)

    def errors(self, curves: np.ndarray, counted: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's own covariance, and how far each shared error moves it: [frame, order, :].

        Both are taken at the C that a regression on a model's `curves` [frame, :] expects. Unless
        the model has `counted` the ions, each frame keeps its own brightness.
        """
        plan, count = self._plan, len(self.orders)
        scale = np.ones((len(curves), 1)) if counted else self._detected[:, None]
        terms = np.c_[np.ones(len(curves)), curves, curves[:, -1 if counted else 0] ** 2] * scale
        # The other channels need not follow this one. Those beyond it lie beneath it in the image.
        others = (self._window[1] if counted else 0.0), plan.layout.basis.r_max
        if others[0] < others[1]:
            terms = np.c_[terms, self._coefficients @ plan.totals_slopes(others).density[-1]]
        terms /= np.abs(terms).max(axis=0) + 1e-300
        parts = np.linalg.lstsq(terms / scale**0.5, self._coefficients / scale**0.5, rcond=1e-6)[0]
        clouds = [plan.cloud._replace(coefficients=c.reshape(-1, count)) for c in parts]
        signals = np.array([self._cells.renderer.signal(cloud) for cloud in clouds])
        least = FLOOR * np.tensordot(terms.mean(axis=0), signals, 1) / scale.mean()
        influences = self._influences[:count].reshape(count, -1)
        of_background = influences @ self._cells.live.ravel() * plan.view.frame.pitch**2
        covariances = []
        for fit, own, brightness in zip(self._fits, terms, scale, strict=True):
            cells = plan.pooled(fit.noise, fit.background)
            mean = np.maximum(np.tensordot(own, signals, 1), brightness * least) + cells.background
            variance = cells.variance(mean) * self._thinning(fit)
            covariances.append(
                influences * variance.ravel() @ influences.T
                + fit.background_variance * np.outer(of_background, of_background)
            )

        # The moves are linear in C, so they span few directions.
        constant, *moves = (
            plan.shared_moves(self._cells, c, self._window, self._influences)[:count]
            for c in (plan.cloud.coefficients, *(cloud.coefficients for cloud in clouds))
        )
        stacked = np.array([constant, *(each - constant for each in moves)])
        root = np.transpose(np.linalg.qr(stacked.reshape(len(stacked) * count, -1).T, mode="r"))
        shared = np.tensordot(
            np.c_[np.ones(len(terms)), terms], root.reshape(len(stacked), count, -1), 1
        )
        shared[self._unaligned, 1:] = 0.0
        return np.array(covariances), shared

    def _thinning(self, fit: FrameFit) -> np.ndarray | float:
        """The growth of each cell's variance where the fit stands in for a frame's holes."""
        if not len(fit.holes):
            return 1.0
        left = self._plan.pooled(fit.noise, fit.background, fit.holes).live
        return self._cells.live / np.maximum(left, 0.5)
